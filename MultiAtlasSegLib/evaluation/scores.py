"""How well a label map agrees with a reference, label by label."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import overlap_by_label
from MultiAtlasSegLib.evaluation.surfaces import SurfaceDistances, Surfaces, surface_distances

_NOT_MEASURED = SurfaceDistances(math.nan, math.nan, math.nan)


@dataclass(frozen=True)
class Score:
    """One label's agreement with the reference.

    `overlap_ratio` is intersection over union, and `mad_mm` the mean absolute distance between the two surfaces.
    Distances are NaN where they were not asked for, or where either map lacks the label. `name` is empty if unknown.
    """

    label: int
    dice: float
    overlap_ratio: float
    mad_mm: float
    hausdorff_mm: float
    hausdorff95_mm: float
    volume_mm3: float
    reference_volume_mm3: float
    name: str = ""


def score_labels(
    result: LabelMap,
    reference: LabelMap,
    *,
    ids: Iterable[int] | None = None,
    distances: bool = True,
    progress: Progress | None = None,
) -> list[Score]:
    """Score, in order, every label that either map holds, or those of them that are in `ids`. Both share one grid."""
    if not result.grid.matches(reference.grid):
        raise ValueError("the result and the reference must lie on one grid")
    overlaps = overlap_by_label(result.voxels, reference.voxels)
    wanted = sorted(overlaps if ids is None else overlaps.keys() & {int(label) for label in ids})
    surfaces = (Surfaces(result), Surfaces(LabelMap(reference.voxels, result.grid))) if distances else None
    voxel_mm3 = reference.grid.voxel_volume_mm3
    scores = []
    for label in (progress or Progress()).each(wanted):
        overlap, apart = overlaps[label], _NOT_MEASURED
        if surfaces and overlap.first and overlap.second:
            apart = surface_distances(surfaces[0].points(label), surfaces[1].points(label))
        scores.append(
            Score(
                label,
                dice=overlap.dice,
                overlap_ratio=overlap.ratio,
                mad_mm=apart.mean_mm,
                hausdorff_mm=apart.largest_mm,
                hausdorff95_mm=apart.percentile95_mm,
                volume_mm3=overlap.first * voxel_mm3,
                reference_volume_mm3=overlap.second * voxel_mm3,
            )
        )
    return scores


def mean_dice(scores: Iterable[Score]) -> float:
    """Return the mean Dice over the labels that the reference holds; NaN if there are none."""
    values = [score.dice for score in scores if score.reference_volume_mm3 > 0]
    return math.fsum(values) / len(values) if values else math.nan
