"""Twins of `reference.affine`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, load, mul_add

_BLOCK = 256


@inline
def _locate(
    matrix: np.ndarray, axis: int | np.int64, x: float, y: float, z: float, size: int
) -> tuple[int, float, bool]:
    position = matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
    clamped = min(position if position > 0 else 0.0, size - 1.0)
    low = min(int(clamped), size - 2)
    return low, clamped - low, clamped == position


def affine_moments(moving: np.ndarray, matrix: np.ndarray, points: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    moments = np.zeros((15, 15))
    _add_moments(moving, np.array(matrix, order="C"), points, fixed, moments, v.scratch(15, _BLOCK, dtype=np.float64))
    return moments


@loop
def _add_moments(
    moving: np.ndarray, matrix: np.ndarray, points: np.ndarray, fixed: np.ndarray, moments: np.ndarray, rows: np.ndarray
) -> None:
    nx, ny, nz = moving.shape
    for start in range(0, len(points), _BLOCK):
        count = min(_BLOCK, len(points) - start)
        for n in range(count):
            x, y, z = points[start + n, 0], points[start + n, 1], points[start + n, 2]
            i, fx, x_inside = _locate(matrix, np.int64(0), x, y, z, nx)
            j, fy, y_inside = _locate(matrix, np.int64(1), x, y, z, ny)
            k, fz, z_inside = _locate(matrix, np.int64(2), x, y, z, nz)
            value = x_slope = y_slope = z_slope = 0.0
            for a in range(2):
                wx = fx if a else 1 - fx
                for b in range(2):
                    wy = fy if b else 1 - fy
                    low = moving[i + a, j + b, k]
                    rise = moving[i + a, j + b, k + 1] - low
                    here = low + fz * rise
                    value += wx * wy * here
                    x_slope += (2 * a - 1) * wy * here
                    y_slope += (2 * b - 1) * wx * here
                    z_slope += wx * wy * rise
            for axis, slope in enumerate((x_slope * x_inside, y_slope * y_inside, z_slope * z_inside)):
                rows[4 * axis, n] = slope * x
                rows[4 * axis + 1, n] = slope * y
                rows[4 * axis + 2, n] = slope * z
                rows[4 * axis + 3, n] = slope
            rows[12, n], rows[13, n], rows[14, n] = value, 1.0, fixed[start + n]
        for a in range(15):
            for n in range(count, _BLOCK):
                rows[a, n] = 0
            for b in range(a + 1):
                sums = v.full(np.float64(0))
                for n in range(0, _BLOCK, LANES):
                    sums = mul_add(load(rows, a * _BLOCK + n), load(rows, b * _BLOCK + n), sums)
                moments[a, b] += v.total(sums)
                moments[b, a] = moments[a, b]
