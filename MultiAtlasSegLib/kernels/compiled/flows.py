"""Twins of `reference.flows`. Volumes are read as flat arrays, with unsigned indices, which numba need not wrap."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel

Real = np.float32
Cell = tuple[np.uint64, np.uint64, np.uint64, Real, Real, Real]  # the first corner, two strides, three fractions

_ZERO, _ONE, _TWO = Real(0), Real(1), Real(2)
_NEXT = np.uint64(1)


@inline
def _split(position: Real, size: int) -> tuple[np.uint64, Real]:
    clamped = min(position if position > _ZERO else _ZERO, Real(size - 1))  # NaN becomes 0
    low = min(np.int32(clamped), np.int32(size - 2))
    return np.uint64(low), clamped - Real(low)


@inline
def _inside(position: Real, size: int) -> Real:
    return Real((position >= _ZERO) & (position <= Real(size - 1)))


@inline
def _locate(x: Real, y: Real, z: Real, nx: int, ny: int, nz: int) -> Cell:
    i, fx = _split(x, nx)
    j, fy = _split(y, ny)
    k, fz = _split(z, nz)
    plane, row = np.uint64(ny * nz), np.uint64(nz)
    return i * plane + j * row + k, plane, row, fx, fy, fz


@inline
def _sloped(flat: np.ndarray, offset: int, cell: Cell) -> tuple[Real, Real, Real, Real]:
    """Return the interpolated value, and its slope along each axis."""
    first, plane, row, fx, fy, fz = cell
    a = first + np.uint64(offset)
    b, c, d = a + row, a + plane, a + plane + row
    rise_a, rise_b = flat[a + _NEXT] - flat[a], flat[b + _NEXT] - flat[b]
    rise_c, rise_d = flat[c + _NEXT] - flat[c], flat[d + _NEXT] - flat[d]
    at_a, at_c = flat[a] + fz * rise_a, flat[c] + fz * rise_c
    near_y, far_y = flat[b] + fz * rise_b - at_a, flat[d] + fz * rise_d - at_c
    near_z, far_z = rise_a + fy * (rise_b - rise_a), rise_c + fy * (rise_d - rise_c)
    near = at_a + fy * near_y
    along_x = at_c + fy * far_y - near
    return near + fx * along_x, along_x, near_y + fx * (far_y - near_y), near_z + fx * (far_z - near_z)


@inline
def _spread(flat: np.ndarray, offset: int, cell: Cell, amount: Real) -> None:
    first, plane, row, fx, fy, fz = cell
    a = first + np.uint64(offset)
    far = amount * fx
    near = amount - far
    _spread_along_z(flat, a, near - near * fy, fz)
    _spread_along_z(flat, a + row, near * fy, fz)
    _spread_along_z(flat, a + plane, far - far * fy, fz)
    _spread_along_z(flat, a + plane + row, far * fy, fz)


@inline
def _spread_along_z(flat: np.ndarray, index: np.uint64, amount: Real, fraction: Real) -> None:
    flat[index] += amount - amount * fraction
    flat[index + _NEXT] += amount * fraction


@kernel
def advect(steps: np.ndarray) -> np.ndarray:
    times, _, nx, ny, nz = steps.shape
    size = nx * ny * nz
    path = np.empty(steps.shape, np.float32)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                path[0, 0, i, j, k] = Real(i) + steps[0, 0, i, j, k]
                path[0, 1, i, j, k] = Real(j) + steps[0, 1, i, j, k]
                path[0, 2, i, j, k] = Real(k) + steps[0, 2, i, j, k]
    for time in range(1, times):
        step, before, after = steps[time].reshape(-1), path[time - 1].reshape(3, size), path[time].reshape(3, size)
        for n in range(size):
            x, y, z = before[0, n], before[1, n], before[2, n]
            cell = _locate(x, y, z, nx, ny, nz)
            after[0, n] = x + _sloped(step, 0, cell)[0]
            after[1, n] = y + _sloped(step, size, cell)[0]
            after[2, n] = z + _sloped(step, 2 * size, cell)[0]
    return path


@kernel
def pull_back(steps: np.ndarray, path: np.ndarray, force: np.ndarray) -> np.ndarray:
    times, _, nx, ny, nz = steps.shape
    size = nx * ny * nz
    gradient = np.zeros(steps.shape, np.float32)
    momenta, pulls = gradient[0].reshape(3, size), force.reshape(3, size)
    for axis in range(3):
        for n in range(size):
            momenta[axis, n] = pulls[axis, n]
    for time in range(times - 1, 0, -1):
        step, out, before = steps[time].reshape(-1), gradient[time].reshape(-1), path[time - 1].reshape(3, size)
        for n in range(size):
            if momenta[0, n] == _ZERO and momenta[1, n] == _ZERO and momenta[2, n] == _ZERO:
                continue
            x, y, z = before[0, n], before[1, n], before[2, n]
            cell = _locate(x, y, z, nx, ny, nz)
            by_x, by_y, by_z = _ZERO, _ZERO, _ZERO
            for axis in range(3):
                momentum = momenta[axis, n]
                _spread(out, axis * size, cell, momentum)
                _, along_x, along_y, along_z = _sloped(step, axis * size, cell)
                by_x, by_y, by_z = by_x + momentum * along_x, by_y + momentum * along_y, by_z + momentum * along_z
            momenta[0, n] += by_x * _inside(x, nx)
            momenta[1, n] += by_y * _inside(y, ny)
            momenta[2, n] += by_z * _inside(z, nz)
    return gradient


@kernel
def mismatch(
    places: np.ndarray, samples: np.ndarray, moving: np.ndarray, to_moving: np.ndarray, force: np.ndarray
) -> float:
    _, nx, ny, nz = places.shape
    mx, my, mz = moving.shape
    size, count = nx * ny * nz, samples.shape[1]
    control, image, out, m = places.reshape(-1), moving.reshape(-1), force.reshape(-1), to_moving.astype(np.float32)
    # Three short loops let the processor overlap the points' reads; one long one does not.
    work = np.empty((3, count), np.float32)
    for n in range(count):
        cell = _locate(samples[0, n], samples[1, n], samples[2, n], nx, ny, nz)
        a, b, c = _sloped(control, 0, cell)[0], _sloped(control, size, cell)[0], _sloped(control, 2 * size, cell)[0]
        for axis in range(3):
            work[axis, n] = m[axis, 0] * a + m[axis, 1] * b + m[axis, 2] * c + m[axis, 3]
    total = 0.0
    for n in range(count):
        x, y, z = work[0, n], work[1, n], work[2, n]
        value, a, b, c = _sloped(image, 0, _locate(x, y, z, mx, my, mz))
        residual = value - samples[3, n]
        total += samples[4, n] * residual * residual
        gain = _TWO * samples[4, n] * residual
        a, b, c = a * _inside(x, mx), b * _inside(y, my), c * _inside(z, mz)
        for axis in range(3):
            work[axis, n] = gain * (m[0, axis] * a + m[1, axis] * b + m[2, axis] * c)
    for n in range(count):
        if work[0, n] != _ZERO or work[1, n] != _ZERO or work[2, n] != _ZERO:
            cell = _locate(samples[0, n], samples[1, n], samples[2, n], nx, ny, nz)
            for axis in range(3):
                _spread(out, axis * size, cell, work[axis, n])
    return total
