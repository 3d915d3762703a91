"""The demons' force (Thirion 1998)."""

import numpy as np

from MultiAtlasSegLib.kernels.reference.fields import displaced_coordinates
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear

TINY = 1e-9  # keeps 0 / 0 at 0


def demons_step(
    fixed: np.ndarray, moving: np.ndarray, matrix: np.ndarray, spacing_mm: np.ndarray, field: np.ndarray
) -> None:
    """Add `(s - m) grad s / (|grad s|^2 + (s - m)^2 / K)` to `field` (3, *fixed.shape), which is counted in voxels.

    m is `moving` at `matrix @ (index + field, 1)`, and K the mean squared voxel size, which makes the units agree.
    The gradient of the fixed image s is 0 across the array's faces.
    """
    points = displaced_coordinates(matrix, field).reshape(3, -1)
    difference = fixed - sample_linear(moving, points, True).reshape(fixed.shape)
    weights = (1 / spacing_mm**2).astype(np.float32)
    slopes = np.zeros_like(field)
    denominator = difference * difference * np.float32(1 / np.mean(spacing_mm**2)) + np.float32(TINY)
    for axis in range(3):
        along = fixed.swapaxes(0, axis)
        slopes[axis].swapaxes(0, axis)[1:-1] = (along[2:] - along[:-2]) * np.float32(0.5)
        denominator += weights[axis] * slopes[axis] * slopes[axis]
    difference /= denominator
    for axis in range(3):
        field[axis] += weights[axis] * slopes[axis] * difference
