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
from MultiAtlasSegLib.io.versions import read_json
from MultiAtlasSegLib.io.volumes import read_stored_image
from MultiAtlasSegLib.pipeline.stored_result import FORMAT_VERSION, RECORD_NAME

Segments = tuple[LabelMap, LabelTable]

_BRAIN = LabelTable([Label(1, "Brain", (250, 220, 120))])
_TISSUES = LabelTable(
    [
        Label(CSF, "Cerebrospinal fluid", (85, 150, 240)),
        Label(GREY, "Grey matter", (205, 85, 95)),
        Label(WHITE, "White matter", (240, 235, 215)),
    ]
)


@dataclass(frozen=True)
class ResultFiles:
    """`images` holds the other outputs on the scan's grid, by the name that the user sees."""

    labels: Segments
    record: dict[str, Any]
    images: dict[str, Scan | Segments]
    tissue_volumes: list[dict[str, str]]
    report: str | None


def read_result(folder: Path, *, confidence: bool, names: Callable[[str], str] = str) -> ResultFiles:
    """`names` gives a file's name from its standard one, as a BIDS study needs."""

    def present(name: str) -> Path | None:
        return folder / names(name) if (folder / names(name)).exists() else None

    record = read_json(folder / names(RECORD_NAME), newest=FORMAT_VERSION)
    labels, table = read_named_label_map(folder / names("labels.seg.nrrd"))
    images: dict[str, Scan | Segments] = {}
    if confidence:
        images["Confidence"] = _read_values(folder / names("confidence.nii.gz"))
    if path := present("corrected.nii.gz"):
        images["Corrected scan"] = _read_values(path)
    if path := present("brain_mask.nii.gz"):
        images["Brain mask"] = read_label_map(path), _BRAIN
    if path := present("tissues.nii.gz"):
        images["Tissue classes"] = read_label_map(path), _TISSUES
    if maps := present("confidence_maps"):
        for path in filter(is_image_file, sorted(maps.iterdir())):
            images["Confidence map " + re.sub("[-_]", " ", image_stem(path))] = _read_values(path)
    tissue_volumes = read_csv(path) if (path := present("tissue_volumes.csv")) else []
    report = read_text(path) if (path := present("report.html")) else None
    return ResultFiles((labels, table or LabelTable(())), record, images, tissue_volumes, report)


def _read_values(path: Path) -> Scan:
    """Unlike a scan, a map may well be constant."""
    image = read_stored_image(path)
    return Scan(image.voxels, image.grid)
