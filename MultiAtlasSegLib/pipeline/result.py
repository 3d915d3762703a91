"""What a run returns, and the files that it becomes."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import check_output_folder, staged_outputs
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.io.versions import write_json
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.volumes import Structure
from MultiAtlasSegLib.methods.registry import all_methods

FORMAT_VERSION = 1
RECORD_NAME = "run.json"
VOLUME_COLUMNS = ("label", "name", "voxels", "volume_mm3", "confidence", "flag")
# Every name that a result may have. A new result replaces or removes them all, so that two are never mixed.
OUTPUT_NAMES = (
    "labels.nii.gz",
    "labels.seg.nrrd",
    "confidence.nii.gz",
    "volumes.csv",
    "report.html",
    "brain_mask.nii.gz",
    "corrected.nii.gz",
    "tissues.nii.gz",
    "tissue_volumes.csv",
    "common_space",
    "transforms",
    "warped_atlases",
    "labels.seg.dcm",
    *(name for method in all_methods() for name in method.outputs),
    RECORD_NAME,
)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A labelled scan. All images lie on the scan's own grid, and `labels` holds the library's own ids.

    `images` has `brain_mask`, `corrected` and `tissues` where those stages ran. `record` is run.json's content.
    """

    scan: Scan
    labels: LabelMap
    confidence: Scan
    table: LabelTable
    structures: Sequence[Structure]
    findings: Sequence[Finding]
    images: Mapping[str, Scan | LabelMap]
    record: dict[str, Any]
    _files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
    _inputs: Sequence[Path] = ()
    _dicom_seg: Callable[[LabelMap, LabelTable, Path], None] | None = None

    def __repr__(self) -> str:
        return f"<Result of {len(self.structures)} structures, quality {self.status}>"

    @property
    def status(self) -> str:
        """The quality check's verdict: `ok`, `warn` or `fail`."""
        return str(self.record["quality"]["status"])

    def write(
        self, folder: str | os.PathLike[str], *, names: Callable[[str], str] = str, progress: Progress | None = None
    ) -> None:
        """Write all outputs, or none.

        Args:
            folder: Made if need be. An earlier result in it is replaced; other files are left alone.
            names: Renames the outputs. It takes a standard name, such as `labels.nii.gz`.
            progress: Receives progress, and can cancel the writing.
        """
        progress, start = progress or Progress(), time.perf_counter()
        writers = self._writers()
        owned = [names(name) for name in OUTPUT_NAMES]
        check_output_folder(folder, names=owned, inputs=self._inputs)
        with staged_outputs(folder, owned=owned, marker=names(RECORD_NAME), progress=progress) as staging:

            def write_one(name: str) -> None:
                top, *rest = name.split("/")
                writers[name](staging.joinpath(names(top), *rest))

            Backend(threads=self.record["threads"]).map(write_one, list(writers), progress)
            seconds = {**self.record["stage_seconds"], "write": round(time.perf_counter() - start, 3)}
            outputs = sorted({names(name.split("/")[0]) for name in [*writers, RECORD_NAME]})
            write_json(staging / names(RECORD_NAME), {**self.record, "stage_seconds": seconds, "outputs": outputs})

    def _writers(self) -> dict[str, Callable[[Path], None]]:
        rows = [
            (row.label, row.name, row.voxels, round(row.volume_mm3, 3), round(row.confidence, 4), row.flag)
            for row in self.structures
        ]
        images = {"confidence": self.confidence, "labels": self.labels, **self.images}
        return {
            **({"report.html": self._write_report} if self.record["settings"]["output"]["report"] else {}),
            **{f"{name}.nii.gz": partial(write_volume, image) for name, image in images.items()},
            "labels.seg.nrrd": partial(write_segmentation, self.labels, self.table),
            "volumes.csv": lambda path: write_csv(path, VOLUME_COLUMNS, rows),
            **({"labels.seg.dcm": partial(self._dicom_seg, self.labels, self.table)} if self._dicom_seg else {}),
            **self._files,
        }

    def _write_report(self, path: Path) -> None:
        from MultiAtlasSegLib.report.scan import scan_report

        write_text(path, scan_report(self.scan, self.labels, self.confidence, self.table, self.record))
