"""Where each atlas's labelled region lies, and how large it is, as if all its structures were traced."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.summary import AtlasSummary


@dataclass(frozen=True, eq=False)
class Extent:
    """The labels' centre of mass, and the side of a cube with their volume.

    `lacking_mm` (n, 3) are corners of the boxes in which the structures that the atlas lacks would lie.
    """

    centre: np.ndarray
    size_mm: float
    lacking_mm: np.ndarray


def atlas_extents(summaries: Mapping[str, AtlasSummary], typical: AtlasSummary) -> dict[str, Extent]:
    """Return each atlas's extent. What it lacks is filled in from a `typical` one, by the structures in both."""
    return {name: _extent(summary, typical) for name, summary in summaries.items()}


def _extent(own: AtlasSummary, typical: AtlasSummary) -> Extent:
    has, usual = own.volumes_mm3 > 0, typical.volumes_mm3 > 0
    has[0] = usual[0] = False
    if not (shared := has & usual).any():
        return Extent(_centre(own, has), float(own.volumes_mm3[has].sum() ** (1 / 3)), np.zeros((0, 3)))
    if own.has_ignored:  # some structures are traced in part
        ratios = np.divide(own.volumes_mm3, typical.volumes_mm3, out=np.zeros(len(has)), where=shared)
        shared = has = ratios >= np.median(ratios[shared])
    scale = (own.volumes_mm3[shared].sum() / typical.volumes_mm3[shared].sum()) ** (1 / 3)

    def moved(points: np.ndarray) -> np.ndarray:
        return np.asarray(_centre(own, shared) + scale * (points - _centre(typical, shared)))

    size_mm = float(scale * typical.volumes_mm3[usual].sum() ** (1 / 3))
    return Extent(moved(_centre(typical, usual)), size_mm, moved(typical.boxes_mm[usual & ~has].reshape(-1, 3)))


def _centre(summary: AtlasSummary, chosen: np.ndarray) -> np.ndarray:
    return np.asarray(np.average(summary.centres_mm[chosen], axis=0, weights=summary.volumes_mm3[chosen]))
