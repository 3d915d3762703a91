"""A scan at several resolutions."""

from __future__ import annotations

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.registration.warping import resample_scan


class Pyramid:
    """Makes each coarser copy of a scan on first use, from the next finer one."""

    def __init__(self, scan: Scan, backend: Backend) -> None:
        self.scan = scan
        self._backend = backend
        self._levels = [scan]
        self._finest_mm = float(scan.grid.spacing_mm.min())

    def level(self, halvings: int) -> Scan:
        """Return the scan with its finest voxel size doubled so many times. Thick axes join in once reached."""
        while len(self._levels) <= halvings:
            finer = self._levels[-1]
            wanted_mm = self._finest_mm * 2 ** len(self._levels)
            halve = (finer.grid.spacing_mm * np.sqrt(2) < wanted_mm) & (np.array(finer.grid.shape) > 3)
            self._levels.append(resample_scan(finer, finer.grid.coarsened(1 + halve), backend=self._backend))
        return self._levels[halvings]

    def near(self, spacing_mm: float) -> Scan:
        """Return the level whose finest voxel size is nearest to `spacing_mm`."""
        return self.level(max(0, round(np.log2(spacing_mm / self._finest_mm))))

    def moved(self, world2world: np.ndarray) -> Pyramid:
        """Return this pyramid, with the levels made so far, after a rigid motion or a reflection."""
        levels = [Scan(s.voxels, Grid(s.grid.shape, world2world @ s.grid.index2world)) for s in self._levels]
        moved = Pyramid(levels[0], self._backend)
        moved._levels = levels
        return moved
