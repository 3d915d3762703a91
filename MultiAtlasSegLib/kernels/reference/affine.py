"""The sums behind one Gauss-Newton step of affine registration."""

import numpy as np


def affine_moments(moving: np.ndarray, matrix: np.ndarray, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return the 15x15 sum of `row row^T` over the points.

    `points` is (n, 3), and `matrix` (3x4) takes them to indices of `moving`, whose edges are extended and whose sizes
    are all 2 or more. A row holds the derivative of the sampled value by the 12 entries of `matrix`, then that value,
    1, and the point's `fixed` value.
    """
    homogeneous = np.concatenate([points.T, np.ones((1, len(points)), np.float32)])
    positions = np.einsum("ab,bn->an", matrix, homogeneous)
    last = np.array(moving.shape)[:, None] - 1
    clamped = np.clip(positions, 0, last)
    low = np.minimum(clamped.astype(np.intp), last - 1)
    fx, fy, fz = clamped - low
    cube = np.array([[[moving[low[0] + i, low[1] + j, low[2] + k] for k in (0, 1)] for j in (0, 1)] for i in (0, 1)])
    z_slopes = cube[:, :, 1] - cube[:, :, 0]
    square = cube[:, :, 0] + fz * z_slopes
    y_slopes = square[:, 1] - square[:, 0]
    line = square[:, 0] + fy * y_slopes
    z_slopes = z_slopes[:, 0] + fy * (z_slopes[:, 1] - z_slopes[:, 0])
    value, y_slope, z_slope = (pair[0] + fx * (pair[1] - pair[0]) for pair in (line, y_slopes, z_slopes))
    slopes = np.stack([line[1] - line[0], y_slope, z_slope]) * (clamped == positions)
    rows = np.concatenate([(slopes[:, None] * homogeneous).reshape(12, -1), [value, homogeneous[3], fixed]])
    return np.asarray(np.einsum("an,bn->ab", rows, rows))
