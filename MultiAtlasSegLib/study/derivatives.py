"""What makes a batch's folder a BIDS derivative dataset: its description, and the sidecars of its images."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.text import read_text, write_text
from MultiAtlasSegLib.io.versions import read_json, write_json
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.stored_result import CHANGED
from MultiAtlasSegLib.study.bids import DESCRIPTION, IMAGES, derivative_name
from MultiAtlasSegLib.study.inputs import StudyScan
from MultiAtlasSegLib.version import __version__

if TYPE_CHECKING:
    from MultiAtlasSegLib.pipeline.result import Result

_PROGRAM = "MultiAtlasSeg"
_SOURCE_DATASET = "raw"
_TISSUE_NAMES = {CSF: "Cerebrospinal Fluid", GREY: "Gray Matter", WHITE: "White Matter"}
_README = f"""\
Label maps and volumes made by {_PROGRAM}, by multi-atlas segmentation.

Each image lies on the grid of the scan that its sidecar names. Each scan's _run.json records the atlases, the
settings and the quality check. report.html lists the scans, worst first, and describes the methods.
"""


def check_derivatives_folder(folder: Path) -> None:
    """Refuse to write into a dataset that this program did not make."""
    if (folder / DESCRIPTION).exists() and not any(map(_is_ours, _makers(read_json(folder / DESCRIPTION)))):
        raise InputError(f"{folder} is another BIDS dataset. Write to {folder / 'derivatives' / 'multiatlasseg'}.")


def describe_derivatives(folder: Path, scan: StudyScan, table: LabelTable) -> None:
    """Write the files at the top of the dataset that holds `scan`'s result, keeping what the user added to them.

    Runs that share the folder need no lock: each writes the same content, atomically.
    """
    _write_description(folder, scan.source.parents[len(scan.folder.parts)])
    extend_bidsignore(folder)
    if not any(folder.glob("README*")):
        write_text(folder / "README", _README)
    _write_lookup_table(table, folder / "dseg.tsv")


def extend_bidsignore(folder: Path) -> None:
    """List the outputs that BIDS has no name for. A folder from an earlier version lacks the newer ones."""
    ignored = read_text(folder / ".bidsignore").splitlines() if (folder / ".bidsignore").exists() else []
    if missing := [pattern for pattern in _not_bids() if pattern not in ignored]:
        write_text(folder / ".bidsignore", "\n".join([*ignored, *missing]) + "\n")


@contextlib.contextmanager
def with_sidecars(output: Path, scan: StudyScan, result: Result) -> Iterator[None]:
    """Write the sidecars of the result that the block writes. Afterwards remove any that has no image.

    In this order, a kill leaves no finished result without them. Outside BIDS it does nothing.
    """

    def path(image: str, extension: str) -> Path:
        return output / scan.folder / (scan.output_name(f"{image}.nii.gz").removesuffix(".nii.gz") + extension)

    if scan.bids_suffix is None:
        yield
        return
    try:
        for image in IMAGES.keys() & {"labels", "confidence", *result.images}:
            write_json(path(image, ".json"), _sidecar(image, scan, result))
        # A result may have ids that its library lacks, and the tissue map must not inherit the structures' names.
        _write_lookup_table(result.table, path("labels", ".tsv"))
        if "tissues" in result.images:
            _write_lookup_table((Label(*item) for item in _TISSUE_NAMES.items()), path("tissues", ".tsv"))
        yield
    finally:
        with writing(output / scan.folder):
            for image in IMAGES:
                if not path(image, ".nii.gz").exists():
                    path(image, ".json").unlink(missing_ok=True)
                    path(image, ".tsv").unlink(missing_ok=True)


def _sidecar(image: str, scan: StudyScan, result: Result) -> dict[str, object]:
    from MultiAtlasSegLib.preprocessing.outline import trace_outline

    source = f"bids:{_SOURCE_DATASET}:{(scan.folder / scan.source.name).as_posix()}"
    fields: dict[str, object] = {"Description": IMAGES[image].description, "Sources": [source]}
    fields["SpatialReference"] = source
    if mask_type := IMAGES[image].mask_type:
        fields["Type"] = mask_type
    if image == "corrected":  # it keeps whatever skull the scan had
        fields["SkullStripped"] = bool(trace_outline(result.scan, Backend.choose("numpy", 1)).is_stripped)
    if "_res-" in scan.name:
        fields["Resolution"] = " x ".join(f"{step:.4g}" for step in result.scan.grid.spacing_mm) + " mm"
    return fields


def _write_description(folder: Path, source_dataset: Path) -> None:
    path = folder / DESCRIPTION
    earlier = read_json(path) if path.exists() else {}
    makers = _makers(earlier) or [{"Name": _PROGRAM}]
    links = earlier.get("DatasetLinks")
    description = {"Name": f"{_PROGRAM} labels", "BIDSVersion": "1.8.0", "DatasetType": "derivative"} | earlier
    description["GeneratedBy"] = [maker | {"Version": __version__} if _is_ours(maker) else maker for maker in makers]
    description["DatasetLinks"] = (links if isinstance(links, dict) else {}) | {
        _SOURCE_DATASET: _link(source_dataset, folder)
    }
    if description != earlier:
        write_json(path, description)


def _link(target: Path, start: Path) -> str:
    """Return a URI that is relative where it can be, so that the two datasets can move together."""
    try:
        return quote(Path(os.path.relpath(target.resolve(), start.resolve())).as_posix())
    except ValueError:  # another drive
        return target.as_uri()


def _makers(description: dict[str, Any]) -> list[Any]:
    makers = description.get("GeneratedBy")
    return makers if isinstance(makers, list) else []


def _is_ours(maker: object) -> bool:
    return isinstance(maker, dict) and maker.get("Name") == _PROGRAM


def _not_bids() -> list[str]:
    """Return patterns for every output that the specification has no name for."""
    from MultiAtlasSegLib.pipeline.result import OUTPUT_NAMES

    formats = (".html", ".csv", ".seg.nrrd")
    others = [name for name in OUTPUT_NAMES if name.removesuffix(".nii.gz") not in IMAGES]
    named = [derivative_name("*", "*", name) for name in others if not name.endswith(formats)]
    return [*(f"*{extension}" for extension in formats), *named, CHANGED]


def _write_lookup_table(labels: Iterable[Label], path: Path) -> None:
    write_label_table(LabelTable(Label(label.id, label.name, label.rgb) for label in labels), path)
