"""The quality check."""

from __future__ import annotations

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding
from MultiAtlasSegLib.pipeline.labelling import Labelling
from MultiAtlasSegLib.pipeline.measure import Structure


def check_quality(
    scan: Scan, labels: LabelMap, labelling: Labelling, structures: list[Structure], progress: Progress
) -> tuple[list[Structure], list[Finding]]:
    """Return the structures with their flags and expected Dice, and the findings. `labels` are codes, on `scan`."""
    return structures, []
