"""Twin of `reference.demons`. It skips the voxels that have no gradient, such as all of the padding."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.sampling import with_cells
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, gather_pairs, load_within, mul_add, store_within
from MultiAtlasSegLib.kernels.reference.demons import TINY


def demons_step(
    fixed: np.ndarray, moving: np.ndarray, matrix: np.ndarray, spacing_mm: np.ndarray, field: np.ndarray
) -> None:
    areas = np.square(spacing_mm, dtype=np.float64)
    weights, firsts = np.array([*(1 / areas), 1 / areas.mean()], np.float32), np.empty(LANES, np.int32)
    _step(fixed, with_cells(moving), moving.shape, np.array(matrix, np.float32, order="C"), weights, field, firsts)


@inline
def _cell(line: np.ndarray, x: Vector, y: Vector, z: Vector, size: int) -> tuple[Vector, Vector]:
    position = mul_add(x, line[0], mul_add(y, line[1], mul_add(z, line[2], line[3])))
    clamped = v.at_most(v.at_least(position, 0), size - 1)
    low = v.at_most(v.floor(clamped), size - 2 if size > 1 else 0)
    return v.to_ints(low), clamped - low


@inline
def _face(moving: np.ndarray, offset: int, firsts: np.ndarray, fy: Vector, fz: Vector) -> Vector:
    a, b = gather_pairs(moving, offset, firsts, 0)
    c, d = gather_pairs(moving, offset + moving.shape[2], firsts, 0)
    low = mul_add(fz, b - a, a)
    return mul_add(fy, mul_add(fz, d - c, c) - low, low)


@loop
def _step(
    fixed: np.ndarray,
    moving: np.ndarray,
    shape: tuple[int, ...],
    matrix: np.ndarray,
    weights: np.ndarray,
    field: np.ndarray,
    firsts: np.ndarray,
) -> None:
    (nx, ny, nz), (_, my, mz), size = fixed.shape, moving.shape, fixed.size
    wx, wy, wz, per_area = weights[0], weights[1], weights[2], weights[3]
    for i in range(nx):
        for j in range(ny):
            plane, row = ny * nz if 0 < i < nx - 1 else 0, nz if 0 < j < ny - 1 else 0
            for k in range(0, nz, LANES):
                at, columns = (i * ny + j) * nz + k, v.counting(k)
                gx = v.where(columns < nz, load_within(fixed, at + plane) - load_within(fixed, at - plane), 0) * 0.5
                gy = v.where(columns < nz, load_within(fixed, at + row) - load_within(fixed, at - row), 0) * 0.5
                rise = load_within(fixed, at + 1) - load_within(fixed, at - 1)
                gz = v.where((columns > 0) & (columns < nz - 1), rise, 0) * 0.5
                steepness = wx * gx * gx + wy * gy * gy + wz * gz * gz
                if v.all_lanes(steepness == 0):
                    continue
                x, y = load_within(field, at) + i, load_within(field, size + at) + j
                z = load_within(field, 2 * size + at) + v.to_floats(columns)
                a, fx = _cell(matrix[0], x, y, z, shape[0])
                b, fy = _cell(matrix[1], x, y, z, shape[1])
                c, fz = _cell(matrix[2], x, y, z, shape[2])
                v.store(firsts, 0, (a * my + b) * mz + c)
                near = _face(moving, 0, firsts, fy, fz)
                difference = load_within(fixed, at) - mul_add(fx, _face(moving, my * mz, firsts, fy, fz) - near, near)
                gain = difference / (steepness + difference * difference * per_area + TINY)
                for axis, slope in enumerate((wx * gx, wy * gy, wz * gz)):
                    store_within(field, axis * size + at, load_within(field, axis * size + at) + gain * slope)
