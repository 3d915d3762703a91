"""Twin of `reference.demons`. It skips the voxels that have no gradient, such as all of the padding."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel
from MultiAtlasSegLib.kernels.reference.demons import TINY

_ZERO, _HALF, _TINY = np.float32(0), np.float32(0.5), np.float32(TINY)


@inline
def _cell(position: np.float32, size: int) -> tuple[int, np.float32]:
    clamped = min(position if position > _ZERO else _ZERO, np.float32(size - 1))  # NaN becomes 0
    low = min(int(clamped), max(size - 2, 0))
    return low, clamped - np.float32(low)


@inline
def _mix(low: np.float32, high: np.float32, fraction: np.float32) -> np.float32:
    return low + fraction * (high - low)


@inline
def _around(index: int, size: int) -> tuple[np.uint64, np.uint64]:
    reach = 0 < index < size - 1
    return np.uint64(index - reach), np.uint64(index + reach)


@kernel
def demons_step(
    fixed: np.ndarray, moving: np.ndarray, matrix: np.ndarray, spacing_mm: np.ndarray, field: np.ndarray
) -> None:
    nx, ny, nz = fixed.shape
    mx, my, mz = moving.shape
    flat, m = moving.reshape(-1), matrix.astype(np.float32)
    a, b, c = np.uint64(my * mz * (mx > 1)), np.uint64(mz * (my > 1)), np.uint64(mz > 1)
    sx, sy, sz = spacing_mm[0] ** 2, spacing_mm[1] ** 2, spacing_mm[2] ** 2
    wx, wy, wz, per_area = np.float32(1 / sx), np.float32(1 / sy), np.float32(1 / sz), np.float32(3 / (sx + sy + sz))
    for i in range(nx):
        i0, i1 = _around(i, nx)
        for j in range(ny):
            j0, j1 = _around(j, ny)
            for k in range(nz):
                k0, k1 = _around(k, nz)
                gx = _HALF * (fixed[i1, j, k] - fixed[i0, j, k])
                gy = _HALF * (fixed[i, j1, k] - fixed[i, j0, k])
                gz = _HALF * (fixed[i, j, k1] - fixed[i, j, k0])
                steepness = wx * gx * gx + wy * gy * gy + wz * gz * gz
                if steepness == 0:
                    continue
                x, y = np.float32(i) + field[0, i, j, k], np.float32(j) + field[1, i, j, k]
                z = np.float32(k) + field[2, i, j, k]
                u, fx = _cell(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3], mx)
                v, fy = _cell(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], my)
                w, fz = _cell(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3], mz)
                p = np.uint64((u * my + v) * mz + w)
                q = p + a
                near = _mix(_mix(flat[p], flat[p + c], fz), _mix(flat[p + b], flat[p + b + c], fz), fy)
                far = _mix(_mix(flat[q], flat[q + c], fz), _mix(flat[q + b], flat[q + b + c], fz), fy)
                difference = fixed[i, j, k] - _mix(near, far, fx)
                gain = difference / (steepness + difference * difference * per_area + _TINY)
                field[0, i, j, k] += gain * wx * gx
                field[1, i, j, k] += gain * wy * gy
                field[2, i, j, k] += gain * wz * gz
