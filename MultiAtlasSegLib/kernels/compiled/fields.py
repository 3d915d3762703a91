"""Twins of `reference.fields`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def accelerate(velocity: np.ndarray, force: np.ndarray, momentum: float, step: float, knee: float) -> None:
    x, y, z = force[0].reshape(-1), force[1].reshape(-1), force[2].reshape(-1)
    gains = np.empty(len(x), np.float32)
    total = 0.0
    for n in range(len(x)):
        gains[n] = x[n] * x[n] + y[n] * y[n] + z[n] * z[n]
        total += gains[n]
    floor = np.float32(knee * knee * total / len(x) + 1e-20)
    for n in range(len(x)):
        gains[n] = np.float32(step) / np.sqrt(gains[n] + floor)
    for axis in range(3):
        speed, push = velocity[axis].reshape(-1), force[axis].reshape(-1)
        for n in range(len(x)):
            speed[n] = np.float32(momentum) * speed[n] + gains[n] * push[n]


@kernel
def _add_upwind(out: np.ndarray, behind: np.ndarray, here: np.ndarray, ahead: np.ndarray, step: np.ndarray) -> None:
    for n in range(len(out)):
        out[n] += max(step[n], _ZERO) * (ahead[n] - here[n]) + min(step[n], _ZERO) * (here[n] - behind[n])


@kernel
def compose_step(field: np.ndarray, step: np.ndarray) -> np.ndarray:
    _, nx, ny, nz = field.shape
    size = ny * nz
    composed = np.empty(field.shape, np.float32)
    planes, steps, outs = field.reshape(3, nx, size), step.reshape(3, nx, size), composed.reshape(3, nx, size)
    along_z = np.empty(size, np.float32)
    for i in range(nx):
        for n in range(size):
            along_z[n] = steps[2, i, n]
        for j in range(ny):  # the flat loop below must not reach from one row into the next
            along_z[j * nz] = max(along_z[j * nz], _ZERO)
            along_z[j * nz + nz - 1] = min(along_z[j * nz + nz - 1], _ZERO)
        for axis in range(3):
            out, here, along_y = outs[axis, i], planes[axis, i], steps[1, i]
            for n in range(size):
                out[n] = here[n] + steps[axis, i, n]
            _add_upwind(out, planes[axis, max(i - 1, 0)], here, planes[axis, min(i + 1, nx - 1)], steps[0, i])
            for stride, along in ((nz, along_y), (1, along_z)):
                if size > stride:
                    last = size - stride
                    _add_upwind(out[:stride], here, here, here[stride:], along)
                    _add_upwind(out[stride:last], here, here[stride:], here[2 * stride :], along[stride:])
                    _add_upwind(out[last:], here[last - stride :], here[last:], here[last:], along[last:])
    return composed


@kernel
def displaced_coordinates(matrix: np.ndarray, field: np.ndarray) -> np.ndarray:
    _, nx, ny, nz = field.shape
    coordinates = np.empty(field.shape, np.float32)
    ys, zs = np.empty(ny * nz, np.float32), np.empty(ny * nz, np.float32)
    for j in range(ny):
        for k in range(nz):
            ys[j * nz + k], zs[j * nz + k] = j, k
    for i in range(nx):
        x, y, z = field[0, i].reshape(-1), field[1, i].reshape(-1), field[2, i].reshape(-1)
        for axis in range(3):
            a, b, c = np.float32(matrix[axis, 0]), np.float32(matrix[axis, 1]), np.float32(matrix[axis, 2])
            start, out = np.float32(matrix[axis, 0] * i + matrix[axis, 3]), coordinates[axis, i].reshape(-1)
            for n in range(len(out)):
                out[n] = start + a * x[n] + b * (ys[n] + y[n]) + c * (zs[n] + z[n])
    return coordinates


@inline
def _around(index: int, size: int) -> tuple[np.uint64, np.uint64, np.float32]:
    low, high = max(index - 1, 0), min(index + 1, size - 1)
    return np.uint64(low), np.uint64(high), np.float32(0.5) if high - low == 2 else _ONE


@kernel
def jacobian_determinant(field: np.ndarray) -> np.ndarray:
    _, nx, ny, nz = field.shape
    determinant = np.empty((nx, ny, nz), np.float32)
    m = np.empty((3, 3), np.float32)
    for i in range(nx):
        i0, i1, wi = _around(i, nx)
        for j in range(ny):
            j0, j1, wj = _around(j, ny)
            for k in range(nz):
                k0, k1, wk = _around(k, nz)
                for axis in range(3):
                    m[axis, 0] = wi * (field[axis, i1, j, k] - field[axis, i0, j, k])
                    m[axis, 1] = wj * (field[axis, i, j1, k] - field[axis, i, j0, k])
                    m[axis, 2] = wk * (field[axis, i, j, k1] - field[axis, i, j, k0])
                    m[axis, axis] += _ONE
                determinant[i, j, k] = (
                    m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
                    - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
                    + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
                )
    return determinant
