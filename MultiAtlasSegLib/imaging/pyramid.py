"""A scan at several resolutions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, length_scale
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend

_MOST_LEVELS = 12
_FEWEST_VOXELS = 12  # a level whose longest side is shorter holds no shape
_MOST_COARSE_VOXELS = 36  # while the coarsest level's longest side is longer, a still coarser one is added


class Pyramid:
    """Makes each coarser copy of a scan on first use, from the next finer one."""

    def __init__(self, scan: Scan, backend: Backend) -> None:
        self.scan = scan
        self._backend = backend
        self._levels = [scan]
        self._finest_mm = float(scan.grid.spacing_mm.min())

    def level(self, pyramid_level: int) -> Scan:
        """Return the scan with its finest voxel size doubled so many times. Thick axes join in once reached."""
        while len(self._levels) <= pyramid_level:
            finer = self._levels[-1]
            wanted_mm = self._finest_mm * 2 ** len(self._levels)
            halve = (finer.grid.spacing_mm * np.sqrt(2) < wanted_mm) & (np.array(finer.grid.shape) > 3)
            self._levels.append(resample_scan(finer, finer.grid.coarsened(1 + halve), backend=self._backend))
        return self._levels[pyramid_level]

    def near(self, spacing_mm: float, affine: np.ndarray | None = None) -> Scan:
        """Return the level whose finest voxel size is nearest to `spacing_mm`, once an `affine` has scaled that."""
        spacing_mm *= 1 if affine is None else length_scale(affine)
        return self.level(max(0, round(np.log2(spacing_mm / self._finest_mm))))

    def with_about(self, voxels: int) -> Scan:
        """Return the level whose number of voxels is nearest to this, by ratio."""
        level = 0
        while self.level(level).grid.size * self.level(level + 1).grid.size > voxels**2 and level < _MOST_LEVELS:
            level += 1
        return self.level(level)

    def moved(self, world2world: np.ndarray) -> Pyramid:
        """Return this pyramid, with the levels made so far, after a rigid motion or a reflection."""
        levels = [Scan(s.voxels, Grid(s.grid.shape, world2world @ s.grid.index2world)) for s in self._levels]
        moved = Pyramid(levels[0], self._backend)
        moved._levels = levels
        return moved


def scheduled_levels(
    scan: Pyramid, iterations: Sequence[int], *, fewest_voxels: int = _FEWEST_VOXELS
) -> list[tuple[int, int]]:
    """Return `(pyramid_level, iterations)`, coarse to fine. The last of `iterations` is for the scan's own resolution.

    A coarser level is left out where its longest side has under `fewest_voxels`. If that leaves nothing to do, the
    finest count that was left out moves to the coarsest level that is large enough.
    """
    counts = list(iterations)
    while max(scan.level(len(counts) - 1).grid.shape) > _MOST_COARSE_VOXELS:
        counts.insert(0, counts[0])
    asked = [(len(counts) - 1 - place, count) for place, count in enumerate(counts) if count]
    coarsest = sum(
        max(scan.level(pyramid_level).grid.shape) >= fewest_voxels for pyramid_level in range(1, len(counts))
    )
    kept = [(pyramid_level, count) for pyramid_level, count in asked if pyramid_level <= coarsest]
    return kept or [(coarsest, count) for _, count in asked[-1:]]
