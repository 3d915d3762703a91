"""Twins of `reference.correlation`.

The force is made in one sweep over the planes, through rings of five planes that stay in the processor's cache.
Planes are flat arrays, and each loop writes few of them, so that the loops are long and vectorise.
"""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel
from MultiAtlasSegLib.kernels.reference.correlation import LEVELS
from MultiAtlasSegLib.kernels.windows import WINDOW_VOXELS

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_PER_VOXEL, _PER_LEVEL = np.float32(1 / WINDOW_VOXELS), np.float32(1 / LEVELS)
_STRIP_VOXELS = 4500  # of a plane at a time, so that the rings fit a second-level cache of 1 MB


@kernel
def pack_corners(volume: np.ndarray) -> np.ndarray:
    nx, ny, nz = volume.shape
    packed = np.empty((nx, ny, nz), np.uint64)
    levels, squares = np.empty((ny + 1, nz + 1), np.uint32), np.empty((2, ny, nz), np.uint32)
    for i in range(nx + 1):
        source, now = min(i, nx - 1), i & 1
        for j in range(ny + 1):
            row = min(j, ny - 1)
            for k in range(nz):
                levels[j, k] = np.int32(min(max(volume[source, row, k], _ZERO), _ONE) * np.float32(LEVELS) + _HALF)
            levels[j, nz] = levels[j, nz - 1]
        for j in range(ny):
            for k in range(nz):
                low = levels[j, k] | levels[j, k + 1] << 8
                squares[now, j, k] = low | levels[j + 1, k] << 16 | levels[j + 1, k + 1] << 24
            if i:
                for k in range(nz):
                    packed[i - 1, j, k] = np.uint64(squares[1 - now, j, k]) | np.uint64(squares[now, j, k]) << 32
    return packed


@kernel
def _spread(points: np.ndarray, near: np.ndarray, far: np.ndarray, first: int, last: int, size: int) -> None:
    """Interpolate one coordinate from two planes of control points to the voxels of rows `first` to `last`."""
    count, top = near.shape[1], np.float32(size - 1)
    for j in range(first, last + 1):
        for k in range(count - 1):
            here = near[j, k] + far[j, k]
            points[2 * j, 2 * k] = min(max(_HALF * here, _ZERO), top)
            between = np.float32(0.25) * (here + near[j, k + 1] + far[j, k + 1])
            points[2 * j, 2 * k + 1] = min(max(between, _ZERO), top)
        points[2 * j, 2 * count - 2] = min(max(_HALF * (near[j, count - 1] + far[j, count - 1]), _ZERO), top)
    for j in range(first, last):
        for k in range(points.shape[1]):
            points[2 * j + 1, k] = _HALF * (points[2 * j, k] + points[2 * j + 2, k])


@inline
def _edge(word: np.uint32, shift: int, fraction: np.float32) -> np.float32:
    low, high = np.float32(np.int32(word >> shift & 255)), np.float32(np.int32(word >> (shift + 8) & 255))
    return low + fraction * (high - low)


@inline
def packed_face(word: np.uint32, fy: np.float32, fz: np.float32) -> np.float32:
    low = _edge(word, 0, fz)
    return low + fy * (_edge(word, 16, fz) - low)


@kernel
def _sample(
    out: np.ndarray, packed: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, cells: np.ndarray
) -> None:
    flat, ny, nz = packed.reshape(-1), packed.shape[1], packed.shape[2]
    last = np.uint64(len(flat) - 1)
    for n in range(len(out)):
        cells[n] = min(np.uint64(np.uint32((np.int32(x[n]) * ny + np.int32(y[n])) * nz + np.int32(z[n]))), last)
    for n in range(len(out)):
        cells[n] = flat[cells[n]]
    for n in range(len(out)):
        fx, fy, fz = x[n] - np.floor(x[n]), y[n] - np.floor(y[n]), z[n] - np.floor(z[n])
        near = packed_face(np.uint32(cells[n]), fy, fz)
        out[n] = (near + fx * (packed_face(np.uint32(cells[n] >> 32), fy, fz) - near)) * _PER_LEVEL


@kernel
def _sum_five(out: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, e: np.ndarray) -> None:
    for n in range(len(out)):
        out[n] = a[n] + b[n] + c[n] + d[n] + e[n]


@kernel
def _plane_sums(sums: np.ndarray, m: np.ndarray, f: np.ndarray, start: int, nz: int, scratch: np.ndarray) -> None:
    """Sum m, m m and m f over 5x5 windows. `m` and `f` begin at flat position `start` of their plane."""
    line = scratch[: len(m) - 4]
    for kind in range(3):
        if kind == 0:
            _sum_five(line, m, m[1:], m[2:], m[3:], m[4:])
        else:
            g = m if kind == 1 else f
            for n in range(len(line)):
                line[n] = (
                    m[n] * g[n] + m[n + 1] * g[n + 1] + m[n + 2] * g[n + 2] + m[n + 3] * g[n + 3] + m[n + 4] * g[n + 4]
                )
        out = sums[kind][start + 2 * nz + 2 : start + len(m) - 2 * nz - 2]
        _sum_five(out, line, line[nz:], line[2 * nz :], line[3 * nz :], line[4 * nz :])


@kernel
def _pull(
    out: np.ndarray,
    sums: tuple[np.ndarray, np.ndarray, np.ndarray],
    fixed: tuple[np.ndarray, np.ndarray, np.ndarray],
    moving: np.ndarray,
    noise: np.float32,
) -> np.float32:
    total, squares, products = sums
    value, fixed_mean, fixed_scale = fixed
    score = _ZERO
    for n in range(len(out)):
        mean = total[n] * _PER_VOXEL
        covariance = products[n] * _PER_VOXEL - mean * fixed_mean[n]
        inverse_deviation = _ONE / np.sqrt(max(squares[n] * _PER_VOXEL - mean * mean, _ZERO) + noise)
        scale = fixed_scale[n] * inverse_deviation
        correlation = covariance * scale
        score += correlation
        residual = value[n] - fixed_mean[n] - covariance * inverse_deviation * inverse_deviation * (moving[n] - mean)
        out[n] = residual * scale * abs(correlation)
    return score


@kernel
def _push(gathered: np.ndarray, pull: np.ndarray, ahead: np.ndarray, behind: np.ndarray, share: np.float32) -> None:
    for n in range(len(pull)):
        gathered[n] += share * pull[n] * (ahead[n] - behind[n])


@kernel
def _to_control_points(control: np.ndarray, gathered: np.ndarray, line: np.ndarray, first: int, stop: int) -> None:
    """Add rows `first` to `stop` of a plane to its control points, and clear them. Its outer two are 0."""
    for j in range(max(first // 2, 1), min(stop // 2 + 1, control.shape[0] - 1)):
        for k in range(gathered.shape[1]):
            line[k] = gathered[2 * j, k] + _HALF * (gathered[2 * j - 1, k] + gathered[2 * j + 1, k])
        for k in range(control.shape[1] - 2):
            control[j, k + 1] += line[2 * k + 2] + _HALF * (line[2 * k + 1] + line[2 * k + 3])
    gathered[first:stop].fill(0)


@kernel
def _add_force(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    rows: np.ndarray,
    packed: np.ndarray,
    positions: np.ndarray,
    noise: float,
    force: np.ndarray,
    planes: np.ndarray,
) -> float:
    nx, ny, nz = fixed.shape
    size = ny * nz
    values, means, scales = fixed.reshape(nx, size), fixed_mean.reshape(nx, size), fixed_scale.reshape(nx, size)
    points, cells = np.empty((3, ny, nz), np.float32), np.empty(size, np.uint64)
    x, y, z = points[0].reshape(size), points[1].reshape(size), points[2].reshape(size)
    moving, sums, window, scratch = planes[:5], planes[5:20].reshape(5, 3, size), planes[20:23], planes[23]
    gathered = planes[24:].reshape(
        2, 3, size
    )  # for the two planes of control points that a plane of voxels lies between
    score, lowest, highest = 0.0, ny, 0
    for i in range(nx):
        if rows[i, 1] > rows[i, 0]:
            lowest, highest = min(lowest, rows[i, 0]), max(highest, rows[i, 1])
    for ahead in range(nx):
        first, stop = ny, 0
        for i in range(max(ahead - 2, 0), min(ahead + 3, nx)):
            if rows[i, 1] > rows[i, 0]:
                first, stop = min(first, rows[i, 0] - 2), max(stop, rows[i, 1] + 2)
        if stop > first:
            for axis in range(3):
                near, far = positions[axis, ahead // 2], positions[axis, (ahead + 1) // 2]
                _spread(points[axis], near, far, first // 2, stop // 2, packed.shape[axis])
            a, b = first * nz, stop * nz
            _sample(moving[ahead % 5][a:b], packed, x[a:], y[a:], z[a:], cells)
            _plane_sums(sums[ahead % 5], moving[ahead % 5][a:b], values[ahead][a:b], a, nz, scratch)
        i = ahead - 2
        if i < 2:
            continue
        if rows[i, 1] > rows[i, 0]:
            a, b = rows[i, 0] * nz + 2, rows[i, 1] * nz - 2
            for n in range(3):
                _sum_five(
                    window[n][a:b], sums[0, n][a:], sums[1, n][a:], sums[2, n][a:], sums[3, n][a:], sums[4, n][a:]
                )
            pull, here = scratch[: b - a], moving[i % 5]
            totals = (window[0][a:], window[1][a:], window[2][a:])
            plane = (values[i][a:], means[i][a:], scales[i][a:])
            score += float(_pull(pull, totals, plane, here[a:], np.float32(noise)))
            share = _HALF if i & 1 else _ONE
            for control_plane in range(i // 2, (i + 1) // 2 + 1):
                _push(gathered[control_plane & 1, 0][a:], pull, moving[(i + 1) % 5][a:], moving[(i - 1) % 5][a:], share)
                _push(gathered[control_plane & 1, 1][a:], pull, here[a + nz :], here[a - nz :], share)
                _push(gathered[control_plane & 1, 2][a:], pull, here[a + 1 :], here[a - 1 :], share)
        if i & 1 or ahead == nx - 1:
            for axis in range(3):
                _to_control_points(
                    force[axis, i // 2], gathered[i // 2 & 1, axis].reshape(ny, nz), scratch, lowest, highest
                )
    return score


@kernel
def correlation_force(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    rows: np.ndarray,
    packed: np.ndarray,
    positions: np.ndarray,
    noise: float,
    force: np.ndarray,
) -> float:
    nx, ny, nz = fixed.shape
    planes, strip = np.zeros((30, ny * nz), np.float32), np.empty((nx, 2), np.int64)
    force.fill(0)
    strips = max(1, min(ny * nz // _STRIP_VOXELS, ny // 24))
    score = 0.0
    for n in range(strips):
        for i in range(nx):
            strip[i, 0], strip[i, 1] = max(rows[i, 0], n * ny // strips), min(rows[i, 1], (n + 1) * ny // strips)
        score += _add_force(fixed, fixed_mean, fixed_scale, strip, packed, positions, noise, force, planes)
    return score
