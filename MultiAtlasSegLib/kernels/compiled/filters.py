"""Twins of `reference.filters`. Planes are handled as flat arrays, so that every loop is long and vectorises."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import kernel


@kernel
def _add_pair(total: np.ndarray, first: np.ndarray, second: np.ndarray, tap: np.float32, restart: bool) -> None:
    if restart:
        for n in range(len(total)):
            total[n] = tap * (first[n] + second[n])
    else:
        for n in range(len(total)):
            total[n] += tap * (first[n] + second[n])


@kernel
def _filter_flat(total: np.ndarray, flat: np.ndarray, taps: np.ndarray, stride: int | np.int64) -> None:
    reach = (len(taps) - 1) * stride
    for distance in range(len(taps)):
        tap = taps[distance] if distance else np.float32(0.5) * taps[0]
        _add_pair(total, flat[reach - distance * stride :], flat[reach + distance * stride :], tap, distance == 0)


@kernel
def convolve(volume: np.ndarray, x_taps: np.ndarray, y_taps: np.ndarray, z_taps: np.ndarray) -> np.ndarray:
    nx, ny, nz = volume.shape
    ry, rz = len(y_taps) - 1, len(z_taps) - 1
    row = nz + 2 * rz
    planes = volume.reshape(nx, ny * nz)
    filtered = np.empty((nx, ny, nz), np.float32)
    tall, plane = np.empty((ny + 2 * ry) * nz, np.float32), np.empty(ny * nz, np.float32)
    wide, done = np.empty(ny * row, np.float32), np.empty(ny * row - 2 * rz, np.float32)
    middle = tall[ry * nz : (ry + ny) * nz]
    for i in range(nx):
        for distance in range(len(x_taps)):
            tap = x_taps[distance] if distance else np.float32(0.5) * x_taps[0]
            _add_pair(middle, planes[max(i - distance, 0)], planes[min(i + distance, nx - 1)], tap, distance == 0)
        for j in range(ry):
            for k in range(nz):
                tall[j * nz + k] = middle[k]
                tall[(ry + ny + j) * nz + k] = middle[(ny - 1) * nz + k]
        _filter_flat(plane, tall, y_taps, nz)
        for j in range(ny):
            source, target = np.uint64(j * nz), np.uint64(j * row + rz)
            for k in range(nz):
                wide[target + np.uint64(k)] = plane[source + np.uint64(k)]
            for k in range(rz):
                wide[j * row + k] = plane[j * nz]
                wide[j * row + rz + nz + k] = plane[j * nz + nz - 1]
        _filter_flat(done, wide, z_taps, np.int64(1))
        for j in range(ny):
            source = np.uint64(j * row)
            for k in range(nz):
                filtered[i, j, k] = done[source + np.uint64(k)]
    return filtered
