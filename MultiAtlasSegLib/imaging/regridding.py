"""Bringing images and fused labels to another grid of the same world."""

from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.grid import Box, Grid, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.warping import resample_fused, warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend

Image = TypeVar("Image", bound=Scan | LabelMap)


def on_grid(image: Image, grid: Grid, backend: Backend, *, outside: float = 0) -> Image:
    """Bring an image to the very `grid` object, by world position. Voxels that coincide are copied exactly."""
    voxels = np.full(grid.shape, outside, image.voxels.dtype)
    if box := _reach(image.grid, grid):
        part = _snapped(grid.cropped(box), image.grid) or grid.cropped(box)
        if isinstance(image, LabelMap):
            voxels[box] = warp_labels(image, part, backend=backend).voxels
        else:
            voxels[box] += warp_scan(Scan(image.voxels - np.float32(outside), image.grid), part, backend=backend).voxels
    return type(image)(voxels, grid)  # type: ignore[return-value]


def fused_on_grid(fused: Fused, working: Grid, grid: Grid, backend: Backend) -> LabelMap:
    """Bring a fusion's codes from the working grid to another. Between voxels, the interpolated shares decide."""
    box = _reach(working, grid)
    if box is None or _snapped(grid.cropped(box), working):
        return on_grid(LabelMap(fused.labels, working), grid, backend)
    voxels = np.zeros(grid.shape, np.uint16)
    voxels[box] = resample_fused(fused, working, grid.cropped(box), backend=backend).voxels
    return LabelMap(voxels, grid)


def _reach(source: Grid, grid: Grid) -> Box | None:
    return grid.box_around(source.cropped(make_box([-1] * 3, np.add(source.shape, 1))).corners)


def _snapped(grid: Grid, source: Grid) -> Grid | None:
    """Return a grid moved exactly onto the source's voxels, if it lies on them but for rounding."""
    to_source = source.world2index @ grid.index2world
    if np.abs(to_source - np.round(to_source)).max() >= 1e-4:
        return None
    return Grid(grid.shape, source.index2world @ np.round(to_source))
