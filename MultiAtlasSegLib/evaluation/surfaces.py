"""Distances between the surfaces of labels.

A label's surface is the centres of its voxels that share a face with another label, or with the edge of the grid.
"""

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import at_borders
from MultiAtlasSegLib.core.images import LabelMap


@dataclass(frozen=True)
class SurfaceDistances:
    """From each surface voxel to the nearest on the other surface, with both directions pooled."""

    mean_mm: float
    largest_mm: float
    percentile95_mm: float


class Surfaces:
    """The surfaces of all the labels of a map, found in one pass."""

    def __init__(self, labels: LabelMap) -> None:
        voxels = labels.voxels
        on_surface = at_borders(voxels)
        for axis in range(3):
            np.moveaxis(on_surface, axis, 0)[[0, -1]] = True
        on_surface &= voxels != 0
        owners = voxels[on_surface]
        order = np.argsort(owners, kind="stable")
        ids, starts = np.unique(owners[order], return_index=True)
        self._grid = labels.grid
        self._flat_indices = dict(
            zip(ids.tolist(), np.split(np.flatnonzero(on_surface)[order], starts)[1:], strict=True)
        )

    def points(self, label: int) -> np.ndarray:
        """Return the world positions of a label's surface, of shape (n, 3)."""
        return self._grid.to_world(np.column_stack(np.unravel_index(self._flat_indices[label], self._grid.shape)))


def surface_distances(first: np.ndarray, second: np.ndarray) -> SurfaceDistances:
    """Compare two surfaces given as world points. The distances are exact on any grid, a sheared one included."""
    distances = np.concatenate([_nearest_mm(first, second), _nearest_mm(second, first)])
    return SurfaceDistances(float(distances.mean()), float(distances.max()), float(np.percentile(distances, 95)))


def _nearest_mm(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    return np.asarray(KDTree(surface, leafsize=24, balanced_tree=False, compact_nodes=False).query(points)[0])
