"""A result folder, read whole before any node changes, so that a damaged one changes none."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.io.formats import image_stem, is_image_file
from MultiAtlasSegLib.io.label_maps import read_label_map, read_named_label_map
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.io.text import read_text
from MultiAtlasSegLib.io.volumes import read_stored_image
from MultiAtlasSegLib.pipeline.stored_result import AUTOMATIC_NAME, LABEL_NAMES, RECORD_NAME, StoredResult

Segments = tuple[LabelMap, LabelTable]

# What `measure` reads. The scene keeps these files, so that a result can be measured again without its folder.
_KEPT = (RECORD_NAME, *LABEL_NAMES, AUTOMATIC_NAME, "confidence.nii.gz", "tissues.nii.gz")

_BRAIN = LabelTable([Label(1, "Brain", (250, 220, 120))])
_INTRACRANIAL = LabelTable([Label(1, "Intracranial space", (120, 200, 220))])
_TISSUES = LabelTable(
    [
        Label(CSF, "Cerebrospinal fluid", (85, 150, 240)),
        Label(GREY, "Grey matter", (205, 85, 95)),
        Label(WHITE, "White matter", (240, 235, 215)),
    ]
)


@dataclass(frozen=True)
class Measurements:
    """The part of a result that measuring it again changes."""

    record: dict[str, Any]
    tissue_volumes: list[dict[str, str]]
    report: str | None


@dataclass(frozen=True)
class ResultFiles:
    """`images` holds the other outputs on the scan's grid, by the name that the user sees. `kept` is by file name."""

    labels: Segments
    measurements: Measurements
    images: dict[str, Scan | Segments]
    kept: dict[str, bytes]


def read_measurements(result: StoredResult) -> Measurements:
    tissues, report = result.path("tissue_volumes.csv"), result.path("report.html")
    return Measurements(
        result.record(), read_csv(tissues) if tissues.exists() else [], read_text(report) if report.exists() else None
    )


def read_result(folder: Path, *, confidence: bool, names: Callable[[str], str] = str) -> ResultFiles:
    """`names` gives a file's name from its standard one, as a BIDS study needs."""
    result = StoredResult(folder, names)

    def present(name: str) -> Path | None:
        return result.path(name) if result.path(name).exists() else None

    measurements = read_measurements(result)
    labels, table = read_named_label_map(result.path("labels.seg.nrrd"))
    images: dict[str, Scan | Segments] = {}
    if confidence:
        images["Confidence"] = _read_values(result.path("confidence.nii.gz"))
    if path := present("corrected.nii.gz"):
        images["Corrected scan"] = _read_values(path)
    if path := present("brain_mask.nii.gz"):
        images["Brain mask"] = read_label_map(path), _BRAIN
    if path := present("intracranial_mask.nii.gz"):
        images["Intracranial mask"] = read_label_map(path), _INTRACRANIAL
    if path := present("tissues.nii.gz"):
        images["Tissue classes"] = read_label_map(path), _TISSUES
    if maps := present("confidence_maps"):
        for path in filter(is_image_file, sorted(maps.iterdir())):
            images["Confidence map " + re.sub("[-_]", " ", image_stem(path))] = _read_values(path)
    kept = {name: path.read_bytes() for name in _KEPT if (path := present(name))}
    return ResultFiles((labels, table or LabelTable(())), measurements, images, kept)


def _read_values(path: Path) -> Scan:
    """Unlike a scan, a map may well be constant."""
    image = read_stored_image(path)
    return Scan(image.voxels, image.grid)
