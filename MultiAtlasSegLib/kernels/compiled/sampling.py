"""Twins of `reference.sampling`."""

from __future__ import annotations

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


@inline
def _cell(position: np.float32, size: int) -> tuple[int, np.float32]:
    clamped = min(position if position > _ZERO else _ZERO, np.float32(size - 1))  # NaN becomes 0
    low = min(int(clamped), max(size - 2, 0))
    return low, clamped - np.float32(low)


@inline
def _inside(position: np.float32, size: int) -> bool:
    return bool((position >= -_HALF) & (position <= np.float32(size) - _HALF))


@inline
def _mix(low: np.float32, high: np.float32, fraction: np.float32) -> np.float32:
    return low + fraction * (high - low)


@kernel
def sample_linear(volume: np.ndarray, coordinates: np.ndarray, extend: bool) -> np.ndarray:
    nx, ny, nz = volume.shape
    flat = volume.reshape(-1)
    a, b, c = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    values = np.zeros(coordinates.shape[1], np.float32)
    for n in range(len(values)):
        x, y, z = coordinates[0, n], coordinates[1, n], coordinates[2, n]
        if extend or (_inside(x, nx) & _inside(y, ny) & _inside(z, nz)):
            (i, fx), (j, fy), (k, fz) = _cell(x, nx), _cell(y, ny), _cell(z, nz)
            p = np.uint64((i * ny + j) * nz + k)
            q = p + a
            near = _mix(_mix(flat[p], flat[p + c], fz), _mix(flat[p + b], flat[p + b + c], fz), fy)
            far = _mix(_mix(flat[q], flat[q + c], fz), _mix(flat[q + b], flat[q + b + c], fz), fy)
            values[n] = _mix(near, far, fx)
    return values


@kernel
def sample_labels(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    nx, ny, nz = labels.shape
    flat = labels.reshape(-1)
    a, b, c = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    values = np.zeros(coordinates.shape[1], np.uint16)
    corners, weights = np.empty(8, np.uint16), np.empty(8, np.float32)
    for n in range(len(values)):
        x, y, z = coordinates[0, n], coordinates[1, n], coordinates[2, n]
        if not (_inside(x, nx) & _inside(y, ny) & _inside(z, nz)):
            continue
        (i, fx), (j, fy), (k, fz) = _cell(x, nx), _cell(y, ny), _cell(z, nz)
        p = np.uint64((i * ny + j) * nz + k)
        winner, differences = flat[p], 0
        for m in range(8):
            corners[m] = flat[p + a * np.uint64(m >> 2) + b * np.uint64(m >> 1 & 1) + c * np.uint64(m & 1)]
            differences |= corners[m] ^ winner
        if differences:
            for m in range(8):
                weights[m] = (fx if m & 4 else _ONE - fx) * (fy if m & 2 else _ONE - fy) * (fz if m & 1 else _ONE - fz)
            best = _ZERO
            for m in range(8):
                share = _ZERO
                for other in range(8):
                    share += weights[other] if corners[other] == corners[m] else _ZERO
                winner = corners[m] if share > best else winner
                best = max(share, best)
        values[n] = winner
    return values


@kernel
def sample_lattice(volume: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    nx, ny, nz = volume.shape
    values = np.empty((len(x), len(y), len(z)), np.float32)
    lows, fractions = np.empty(len(z), np.uint64), np.empty(len(z), np.float32)
    for k in range(len(z)):
        lows[k], fractions[k] = _cell(z[k], nz)
    plane, rows = np.empty((ny, nz), np.float32), np.empty((ny, len(z)), np.float32)
    for i in range(len(x)):
        low, fraction = _cell(x[i], nx)
        high = low + (nx > 1)
        for j in range(ny):
            for k in range(nz):
                plane[j, k] = _mix(volume[low, j, k], volume[high, j, k], fraction)
            for k in range(len(z)):
                rows[j, k] = _mix(plane[j, lows[k]], plane[j, lows[k] + np.uint64(nz > 1)], fractions[k])
        for j in range(len(y)):
            low, fraction = _cell(y[j], ny)
            high = low + (ny > 1)
            for k in range(len(z)):
                values[i, j, k] = _mix(rows[low, k], rows[high, k], fraction)
    return values


@kernel
def affine_coordinates(matrix: np.ndarray, nx: int, ny: int, nz: int) -> np.ndarray:
    coordinates = np.empty((3, nx, ny, nz), np.float32)
    for axis in range(3):
        step = np.float32(matrix[axis, 2])
        for i in range(nx):
            for j in range(ny):
                start = np.float32(matrix[axis, 0] * i + matrix[axis, 1] * j + matrix[axis, 3])
                for k in range(nz):
                    coordinates[axis, i, j, k] = start + step * np.float32(np.int32(k))
    return coordinates
