"""Twins of `reference.symmetric`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.correlation import packed_face
from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel
from MultiAtlasSegLib.kernels.reference.correlation import LEVELS
from MultiAtlasSegLib.kernels.reference.symmetric import FLAT
from MultiAtlasSegLib.kernels.windows import RADIUS

_ZERO, _HALF, _ONE, _PER_LEVEL = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1 / LEVELS)


@kernel
def _between_control_points(points: np.ndarray, near: np.ndarray, far: np.ndarray) -> None:
    """Interpolate one coordinate from two planes of control points to the plane of voxels halfway between them."""
    rows, count = near.shape
    for j in range(rows):
        for k in range(count - 1):
            here = near[j, k] + far[j, k]
            points[2 * j, 2 * k] = _HALF * here
            points[2 * j, 2 * k + 1] = np.float32(0.25) * (here + near[j, k + 1] + far[j, k + 1])
        points[2 * j, 2 * count - 2] = _HALF * (near[j, count - 1] + far[j, count - 1])
    for j in range(rows - 1):
        for k in range(points.shape[1]):
            points[2 * j + 1, k] = _HALF * (points[2 * j, k] + points[2 * j + 2, k])


@inline
def _clamped(position: np.float32, size: int) -> np.float32:
    return min(position if position > _ZERO else _ZERO, np.float32(size - 1))


@kernel
def _sample(out: np.ndarray, packed: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    nx, ny, nz = packed.shape
    flat, cells = packed.reshape(-1), np.empty(len(out), np.uint64)
    for line, size in ((x, nx), (y, ny), (z, nz)):
        for n in range(len(out)):
            line[n] = _clamped(line[n], size)
    for n in range(len(out)):
        cells[n] = np.uint32((np.int32(x[n]) * ny + np.int32(y[n])) * nz + np.int32(z[n]))
    for n in range(len(out)):
        cells[n] = flat[cells[n]]
    for n in range(len(out)):
        fx, fy, fz = x[n] - np.floor(x[n]), y[n] - np.floor(y[n]), z[n] - np.floor(z[n])
        near = packed_face(np.uint32(cells[n]), fy, fz)
        out[n] = (near + fx * (packed_face(np.uint32(cells[n] >> 32), fy, fz) - near)) * _PER_LEVEL


@kernel
def warp_by_control_grid(packed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    nx, ny, nz = 2 * positions.shape[1] - 1, 2 * positions.shape[2] - 1, 2 * positions.shape[3] - 1
    warped, points = np.empty((nx, ny, nz), np.float32), np.empty((3, ny, nz), np.float32)
    for i in range(nx):
        for axis in range(3):
            _between_control_points(points[axis], positions[axis, i // 2], positions[axis, (i + 1) // 2])
        _sample(warped[i].reshape(-1), packed, points[0].reshape(-1), points[1].reshape(-1), points[2].reshape(-1))
    return warped


@kernel
def _to_scale(mean: np.ndarray, square: np.ndarray, noise: np.float32, least: np.float32) -> None:
    for n in range(len(mean)):
        variance = max(square[n] - mean[n] * mean[n], _ZERO)
        square[n] = (_ONE if variance > least else _ZERO) / np.sqrt(variance + noise)


@kernel
def window_scale(mean: np.ndarray, square: np.ndarray, noise: float) -> np.ndarray:
    nx, ny, nz = mean.shape
    rows = np.zeros((nx, 2), np.int64)
    for i in range(nx):
        _to_scale(mean[i].reshape(-1), square[i].reshape(-1), np.float32(noise), np.float32(FLAT * noise))
        for j in range(ny):
            if not (RADIUS <= i < nx - RADIUS and RADIUS <= j < ny - RADIUS):
                square[i, j].fill(0)
                continue
            for k in range(RADIUS):
                square[i, j, k] = square[i, j, nz - 1 - k] = 0
            total = _ZERO
            for k in range(nz):
                total += square[i, j, k]
            if total > 0:
                rows[i, 0], rows[i, 1] = rows[i, 0] or j, j + 1
    return rows
