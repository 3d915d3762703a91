"""Brain masks: the smooth surface around a region, and the extent of a scan that is stripped."""

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.morphology import closed, signed_distance_mm
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian
from MultiAtlasSegLib.preprocessing.outline import locate_tissue

_CLEFT_MM = 6.0  # a radius; lengths are for an adult's brain
_SMOOTHING_MM = 1.5
_MARGIN_MM = 1.0  # cortex that is cut off is lost for good, while a rim of fluid does no harm
_SPACING_MM = 2.0
_LOOSEST_CONTENT = 1.5  # times the tissue's volume: more content than this is a noisy background
_ADULT_BRAIN_MM3 = 1.4e6


def envelope_depth(region: LabelMap, *, backend: Backend) -> Scan:
    """Return the depth below a smooth surface around all non-zero voxels, on a coarse grid."""
    size = relative_size(max(int(np.count_nonzero(region.voxels)), 1) * region.grid.voxel_volume_mm3)
    box = bounding_box(region.voxels, margin=np.ceil(_CLEFT_MM * size / region.grid.spacing_mm))
    part = region.cropped(box) if box else region
    grid = part.grid.with_spacing(np.maximum(part.grid.spacing_mm, _SPACING_MM * size))
    body = resample_scan(Scan(part.voxels != 0, part.grid), grid, backend=backend).voxels > 0.4
    return smooth_envelope(body, grid, size, backend)


def mask_from_depth(depth: Scan, grid: Grid, *, backend: Backend) -> LabelMap:
    """Return the voxels of a grid, with the same axes, that lie below a surface."""
    voxels = np.zeros(grid.shape, np.uint8)
    box = grid.box_around(depth.grid.corners, margin_mm=float(depth.grid.spacing_mm.max()) / 2)
    if box is not None:
        voxels[box] = resample_scan(depth, grid.cropped(box), backend=backend).voxels > 0
    return LabelMap(voxels, grid)


def stripped_extent(scan: Scan, *, backend: Backend) -> LabelMap:
    """Return the brain of a stripped scan whose intensities run from 0 to 1, with any padding at 0."""
    from scipy import ndimage

    tissue, content = locate_tissue(scan, backend), scan.voxels > 0
    if np.count_nonzero(content) * scan.grid.voxel_volume_mm3 > _LOOSEST_CONTENT * tissue.volume_mm3:
        bright = LabelMap(gaussian(scan.voxels, 1, backend) > (tissue.floor + tissue.level) / 2, scan.grid)
        return mask_from_depth(envelope_depth(bright, backend=backend), scan.grid, backend=backend)
    background, count = ndimage.label(~content)
    is_outside = np.zeros(count + 1, bool)
    for axis in range(3):
        is_outside[background.take([0, -1], axis)] = True
    return LabelMap(content | ~is_outside[background], scan.grid)


def smooth_envelope(body: np.ndarray, grid: Grid, size: float, backend: Backend) -> Scan:
    """Return the signed distance to a closed, smooth surface around a mask. `size` is the brain's `relative_size`."""
    limit_mm = 2 * _CLEFT_MM * size
    depth = np.clip(signed_distance_mm(closed(body, grid, _CLEFT_MM * size), grid), -limit_mm, limit_mm)
    return Scan(gaussian(depth, _SMOOTHING_MM * size / grid.spacing_mm, backend) + np.float32(_MARGIN_MM * size), grid)


def relative_size(brain_mm3: float) -> float:
    return float((brain_mm3 / _ADULT_BRAIN_MM3) ** (1 / 3))
