"""Twins of `reference.fields`. Rows are written in order, so a vector may run over the end of one into the next."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, load_within, mul_add, store_within

_SUMMED_AT_ONCE = 64 * LANES  # in float32; those sums are added in float64


@inline
def _squares(field: np.ndarray, at: int) -> Vector:
    size = field.size // 3
    x, y, z = load_within(field, at), load_within(field, size + at), load_within(field, 2 * size + at)
    return v.where(v.counting(0) < size - at, mul_add(x, x, mul_add(y, y, z * z)), 0)


@loop
def accelerate(velocity: np.ndarray, force: np.ndarray, momentum: float, step: float, knee: float) -> None:
    size, total = force.size // 3, 0.0
    for start in range(0, size, _SUMMED_AT_ONCE):
        sums = v.full(np.float32(0))
        for n in range(start, min(start + _SUMMED_AT_ONCE, size), LANES):
            sums += _squares(force, n)
        total += v.total(sums)
    floor = knee * knee * total / size + 1e-20
    for n in range(0, size, LANES):
        gain, is_own = step / v.sqrt(_squares(force, n) + floor), v.counting(0) < size - n
        for axis in range(3):
            speed = load_within(velocity, axis * size + n)
            pushed = mul_add(gain, load_within(force, axis * size + n), speed * momentum)
            store_within(velocity, axis * size + n, v.where(is_own, pushed, speed))


def compose_step(field: np.ndarray, step: np.ndarray) -> np.ndarray:
    composed = np.empty(field.shape, np.float32)
    _compose(field, step, composed)
    return composed


@inline
def _upwind(behind: Vector, here: Vector, ahead: Vector, step: Vector, total: Vector) -> Vector:
    return mul_add(v.absolute(step), v.where(step > 0, ahead, behind) - here, total)


@loop
def _compose(field: np.ndarray, step: np.ndarray, composed: np.ndarray) -> None:
    _, nx, ny, nz = field.shape
    size = nx * ny * nz
    for i in range(nx):
        for axis in range(3):
            back, front = min(i, 1) * ny * nz, min(nx - 1 - i, 1) * ny * nz
            for j in range(ny):
                up, down = min(j, 1) * nz, min(ny - 1 - j, 1) * nz
                for k in range(0, nz, LANES):
                    point = (i * ny + j) * nz + k
                    at, columns = axis * size + point, v.counting(k)
                    here = load_within(field, at)
                    total = here + load_within(step, at)
                    behind, ahead = load_within(field, at - back), load_within(field, at + front)
                    total = _upwind(behind, here, ahead, load_within(step, point), total)
                    behind, ahead = load_within(field, at - up), load_within(field, at + down)
                    total = _upwind(behind, here, ahead, load_within(step, size + point), total)
                    behind = v.where(columns > 0, load_within(field, at - 1), here)
                    ahead = v.where(columns < nz - 1, load_within(field, at + 1), here)
                    total = _upwind(behind, here, ahead, load_within(step, 2 * size + point), total)
                    if point + LANES > size:  # the next component's start has been written
                        total = v.where(columns < nz, total, load_within(composed, at))
                    store_within(composed, at, total)


def displaced_coordinates(matrix: np.ndarray, field: np.ndarray) -> np.ndarray:
    coordinates = np.empty(field.shape, np.float32)
    _displace(np.array(matrix, np.float64, order="C"), field, coordinates)
    return coordinates


@loop
def _displace(matrix: np.ndarray, field: np.ndarray, coordinates: np.ndarray) -> None:
    _, nx, ny, nz = field.shape
    size = nx * ny * nz
    for i in range(nx):
        for axis in range(3):
            a, b, c, d = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
            for j in range(ny):
                for k in range(0, nz, LANES):
                    at = (i * ny + j) * nz + k
                    total = mul_add(load_within(field, at), a, a * i + b * j + d)
                    total = mul_add(load_within(field, size + at), b, total)
                    total = mul_add(load_within(field, 2 * size + at) + v.to_floats(v.counting(k)), c, total)
                    if at + LANES > size:  # the next component's start has been written
                        total = v.where(v.counting(k) < nz, total, load_within(coordinates, axis * size + at))
                    store_within(coordinates, axis * size + at, total)


def jacobian_determinant(field: np.ndarray) -> np.ndarray:
    determinant = np.empty(field.shape[1:], np.float32)
    _determinant(field, determinant)
    return determinant


@inline
def _slopes(field: np.ndarray, axis: int | np.int64, i: int, j: int, k: int) -> tuple[Vector, Vector, Vector]:
    _, nx, ny, nz = field.shape
    at, columns = ((axis * nx + i) * ny + j) * nz + k, v.counting(k)
    back, front, up, down = min(i, 1), min(nx - 1 - i, 1), min(j, 1), min(ny - 1 - j, 1)
    x = load_within(field, at + front * ny * nz) - load_within(field, at - back * ny * nz)
    y = load_within(field, at + down * nz) - load_within(field, at - up * nz)
    here, has_left, has_right = load_within(field, at), columns > 0, columns < nz - 1
    z = v.where(has_right, load_within(field, at + 1), here) - v.where(has_left, load_within(field, at - 1), here)
    return x * (1 - 0.5 * back * front), y * (1 - 0.5 * up * down), v.where(has_left & has_right, z * 0.5, z)


@loop
def _determinant(field: np.ndarray, determinant: np.ndarray) -> None:
    _, nx, ny, nz = field.shape
    for x in range(nx):
        for y in range(ny):
            for z in range(0, nz, LANES):
                a, b, c = _slopes(field, np.int64(0), x, y, z)
                d, e, f = _slopes(field, np.int64(1), x, y, z)
                g, h, i = _slopes(field, np.int64(2), x, y, z)
                a, e, i = a + 1, e + 1, i + 1
                volume = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
                store_within(determinant, (x * ny + y) * nz + z, volume)
