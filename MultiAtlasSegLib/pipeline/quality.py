"""The quality check."""

from __future__ import annotations

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.checks.evidence import known_mean, structure_agreement
from MultiAtlasSegLib.pipeline.job import Finding
from MultiAtlasSegLib.pipeline.labelling import Labelling
from MultiAtlasSegLib.pipeline.measure import Structure


def check_quality(
    scan: Scan, labels: LabelMap, labelling: Labelling, structures: list[Structure], progress: Progress
) -> tuple[list[Structure], list[Finding]]:
    """Return the structures with their flags and expected Dice, and the findings. `labels` are codes, on `scan`."""
    fit = float(np.median([atlas.similarity for atlas in labelling.atlases]))
    agreement = known_mean(
        structure_agreement(labelling.fused.labels, labelling.atlases, labelling.job.library.table.code_count)
    )
    if fit < 0.15 or agreement < 0.35:
        return structures, [
            Finding("fail", "poor-fit", "the atlases do not fit the scan. Check that it shows the same anatomy.")
        ]
    return structures, []
