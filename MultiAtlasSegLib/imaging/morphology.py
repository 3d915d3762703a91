"""Operations on boolean masks, with balls measured in millimetres. Beyond its array, a mask goes on as at its edge."""

import numpy as np

from MultiAtlasSegLib.core.grid import Grid


def distance_mm(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Return each voxel's distance to the nearest voxel of a mask."""
    from scipy import ndimage

    if not mask.any():
        return np.full(mask.shape, np.inf, np.float32)
    return np.asarray(ndimage.distance_transform_edt(~mask, sampling=grid.spacing_mm), np.float32)


def signed_distance_mm(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Return each voxel's distance to a mask's surface: positive inside, negative outside."""
    half_mm = np.float32(grid.spacing_mm.min() / 2)
    return np.where(mask, distance_mm(~mask, grid) - half_mm, half_mm - distance_mm(mask, grid))


def closed(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    """Fill a mask's cavities, and the clefts that a ball cannot enter."""
    from scipy import ndimage

    margin = np.ceil(radius_mm / grid.spacing_mm).astype(int) + 1
    grown = ndimage.binary_fill_holes(distance_mm(np.pad(mask, np.stack([margin, margin], 1)), grid) <= radius_mm)
    return np.asarray((distance_mm(~grown, grid) > radius_mm)[tuple(slice(width, -width) for width in margin)])


def largest_component(mask: np.ndarray, grid: Grid, radius_mm: float) -> np.ndarray:
    """Keep the largest part of a mask within which a ball can move, which cuts off all that hangs on a thin bridge."""
    from scipy import ndimage

    parts, count = ndimage.label(distance_mm(~mask, grid) > radius_mm)
    if not count:
        return np.zeros_like(mask)
    core = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    return np.asarray(mask & (distance_mm(core, grid) <= radius_mm + grid.spacing_mm.min()))
