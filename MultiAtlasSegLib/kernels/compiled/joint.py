"""Twins of `reference.joint`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel
from MultiAtlasSegLib.kernels.windows import RADIUS, SIDE, WINDOW_VOXELS

_ZERO, _ONE, _PER_VOXEL = np.float32(0), np.float32(1), np.float32(1 / WINDOW_VOXELS)
_LANES = 64  # centres solved side by side, one to a vector lane
_PADDED = 128  # a patch, and zeros up to a whole number of vectors


@kernel
def _window_products(
    sums: np.ndarray, a: np.ndarray, b: np.ndarray, size: int, plane: int, row: int, scratch: np.ndarray
) -> None:
    """Sum `a b` over the windows whose first corners are the arrays' first `size` entries."""
    a1, a2, a3, a4 = a[plane:], a[2 * plane :], a[3 * plane :], a[4 * plane :]
    b1, b2, b3, b4 = b[plane:], b[2 * plane :], b[3 * plane :], b[4 * plane :]
    s, t = scratch[0], scratch[1]
    for n in range(size + 4 * row + 4):
        s[n] = a[n] * b[n] + a1[n] * b1[n] + a2[n] * b2[n] + a3[n] * b3[n] + a4[n] * b4[n]
    s1, s2, s3, s4 = s[row:], s[2 * row :], s[3 * row :], s[4 * row :]
    for n in range(size + 4):
        t[n] = s[n] + s1[n] + s2[n] + s3[n] + s4[n]
    for n in range(size):
        sums[n] = t[n] + t[n + 1] + t[n + 2] + t[n + 3] + t[n + 4]


@kernel
def best_shifts(
    scan: np.ndarray, atlas: np.ndarray, centres: np.ndarray, shifts: np.ndarray, plane: int, row: int, noise: float
) -> np.ndarray:
    reach = RADIUS * (plane + row + 1)
    ones = np.ones(SIDE * plane + 4 * row + 4, np.float32)
    scratch = np.empty((2, plane + 4 * row + 4), np.float32)
    means, scales = np.empty(len(atlas), np.float32), np.empty(len(atlas), np.float32)  # indexed by first corner
    for start in range(centres[0] - reach + shifts.min(), centres[-1] - reach + shifts.max() + 1, plane):
        size = min(plane, len(atlas) - 2 * reach - start)
        mean, scale = means[start:], scales[start:]
        _window_products(mean, atlas[start:], ones, size, plane, row, scratch)
        _window_products(scale, atlas[start:], atlas[start:], size, plane, row, scratch)
        for n in range(size):
            mean[n] *= _PER_VOXEL
        for n in range(size):
            scale[n] = _ONE / np.sqrt(max(scale[n] * _PER_VOXEL - mean[n] * mean[n], _ZERO) + np.float32(noise))
    chosen = np.empty(len(centres), np.int64)
    scan_sums, scores = np.empty(plane, np.float32), np.empty(plane, np.float32)
    best, winners = np.empty(plane, np.float32), np.zeros(plane, np.int32)
    first = 0
    while first < len(centres):
        stop, limit = first, (centres[first] // plane + 1) * plane
        while stop < len(centres) and centres[stop] < limit:
            stop += 1
        start, size = centres[first] - reach, centres[stop - 1] - centres[first] + 1
        _window_products(scan_sums, scan[start:], ones, size, plane, row, scratch)
        best.fill(-np.inf)
        for shift in shifts:
            _window_products(scores, scan[start:], atlas[start + shift :], size, plane, row, scratch)
            mean, scale = means[start + shift :], scales[start + shift :]
            for n in range(size):
                score = (scores[n] - scan_sums[n] * mean[n]) * scale[n]
                winners[n] = np.int32(shift) if score > best[n] else winners[n]
                best[n] = max(score, best[n])
        for n in range(first, stop):
            chosen[n] = winners[centres[n] - centres[first]]
        first = stop
    return chosen


@inline
def _copy_patch(out: np.ndarray, n: int, image: np.ndarray, corner: int, plane: int, row: int) -> None:
    for i in range(SIDE):
        for j in range(SIDE):
            p, q = np.uint64(corner + i * plane + j * row), (i * SIDE + j) * SIDE
            # Reading all five before writing lets the compiler move them together.
            a, b, c, d, e = (
                image[p],
                image[p + np.uint64(1)],
                image[p + np.uint64(2)],
                image[p + np.uint64(3)],
                image[p + np.uint64(4)],
            )
            out[n, q], out[n, q + 1], out[n, q + 2], out[n, q + 3], out[n, q + 4] = a, b, c, d, e


@inline
def _solve(matrices: np.ndarray, solved: np.ndarray) -> None:
    """Solve symmetric systems for a right side of ones, by LDL^T. Lower triangles are (n, n, lanes)."""
    count = len(matrices)
    solved.fill(1)
    factors = np.empty(_LANES, np.float32)
    for k in range(count):
        for i in range(k + 1, count):
            for lane in range(_LANES):
                factors[lane] = matrices[i, k, lane] / matrices[k, k, lane]
                solved[i, lane] -= factors[lane] * solved[k, lane]
            for j in range(k + 1, i + 1):
                for lane in range(_LANES):
                    matrices[i, j, lane] -= factors[lane] * matrices[j, k, lane]
    for k in range(count - 1, -1, -1):
        for i in range(k + 1, count):
            for lane in range(_LANES):
                solved[k, lane] -= matrices[i, k, lane] * solved[i, lane]
        for lane in range(_LANES):
            solved[k, lane] /= matrices[k, k, lane]


@inline
def _moments(patches: np.ndarray, n: int, noise: float) -> tuple[np.float32, np.float32]:
    total = squares = _ZERO
    for p in range(_PADDED):
        total += patches[n, p]
        squares += patches[n, p] * patches[n, p]
    mean = total * _PER_VOXEL
    return mean, _ONE / np.sqrt(max(squares * _PER_VOXEL - mean * mean, _ZERO) + np.float32(noise))


@kernel
def joint_weights(
    scan: np.ndarray,
    atlases: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    plane: int,
    row: int,
    noise: float,
    alpha: float,
    beta: float,
) -> np.ndarray:
    count, size = atlases.shape
    reach, flat = RADIUS * (plane + row + 1), atlases.reshape(-1)
    weights = np.empty((len(centres), count), np.float32)
    errors, target = np.zeros((count + 3, _PADDED), np.float32), np.zeros((1, _PADDED), np.float32)
    real = np.zeros(_PADDED, np.float32)
    real[:WINDOW_VOXELS] = 1
    matrices, solved = np.zeros((count, count + 3, _LANES), np.float32), np.empty((count, _LANES), np.float32)
    for first in range(0, len(centres), _LANES):
        lanes = min(_LANES, len(centres) - first)
        for lane in range(lanes):
            corner = centres[first + lane] - reach
            _copy_patch(target, 0, scan, corner, plane, row)
            for i in range(count):
                _copy_patch(errors, i, flat, i * size + corner + shifts[first + lane, i], plane, row)
            mean, scale = _moments(target, 0, noise)
            for p in range(_PADDED):
                target[0, p] = (target[0, p] - mean) * scale * real[p]
            for i in range(count):
                mean, scale = _moments(errors, i, noise)
                for p in range(_PADDED):
                    errors[i, p] = abs((errors[i, p] - mean) * scale - target[0, p]) * real[p]
            for i in range(count):
                for j in range(0, i + 1, 4):
                    a = b = c = d = _ZERO
                    for p in range(_PADDED):
                        a += errors[i, p] * errors[j, p]
                        b += errors[i, p] * errors[j + 1, p]
                        c += errors[i, p] * errors[j + 2, p]
                        d += errors[i, p] * errors[j + 3, p]
                    matrices[i, j, lane], matrices[i, j + 1, lane] = a, b
                    matrices[i, j + 2, lane], matrices[i, j + 3, lane] = c, d
        for i in range(count):
            for j in range(i + 1):
                ridge = np.float32(alpha) if i == j else _ZERO
                if beta == 2:
                    for lane in range(_LANES):
                        matrices[i, j, lane] = (matrices[i, j, lane] * _PER_VOXEL) ** 2 + ridge
                else:
                    for lane in range(lanes):
                        matrices[i, j, lane] = (matrices[i, j, lane] * _PER_VOXEL) ** np.float32(beta) + ridge
        _solve(matrices, solved)
        for lane in range(lanes):
            total = _ZERO
            for i in range(count):
                total += solved[i, lane]
            for i in range(count):
                weights[first + lane, i] = solved[i, lane] / total if total > 0 else 1 / count
    return weights


@kernel
def patch_votes(
    labels: np.ndarray,
    voxels: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    patch: np.ndarray,
    closeness: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    count, size = labels.shape
    flat = labels.reshape(-1)
    slots = np.full(size, -1, np.int32)
    for n in range(len(centres)):
        slots[centres[n]] = n
    codes, shares = np.empty((2, len(voxels)), np.uint16), np.empty((2, len(voxels)), np.float32)
    votes, seen_at = np.zeros((1 << 16, 4), np.float32), np.full(1 << 16, -1, np.int32)
    met, offsets = np.empty(1 << 16, np.uint16), np.empty(len(patch) + 1, np.int64)
    for n in range(len(voxels)):
        voxel, voters, distinct = voxels[n], 0, 0
        for offset in range(len(patch)):
            offsets[voters] = offset
            voters += slots[np.uint64(voxel - patch[offset])] >= 0
        for voter in range(voters):
            slot, share = np.uint64(slots[voxel - patch[offsets[voter]]]), closeness[offsets[voter]]
            for atlas in range(count):
                code = flat[np.uint64(atlas * size + voxel + shifts[slot, atlas])]
                votes[code, atlas & 3] += share * weights[slot, atlas]  # four sums, so that none waits for the last
                if seen_at[code] != n:
                    seen_at[code], met[distinct] = n, code
                    distinct += 1
        total = most = second = _ZERO
        winner = runner_up = met[0]
        for index in range(distinct):
            code = met[index]
            vote = max(votes[code, 0] + votes[code, 1] + votes[code, 2] + votes[code, 3], _ZERO)
            votes[code, 0] = votes[code, 1] = votes[code, 2] = votes[code, 3] = 0
            total += vote
            if vote > most or (vote == most and code < winner):
                second, runner_up, most, winner = most, winner, vote, code
            elif vote > second:
                second, runner_up = vote, code
        codes[0, n], codes[1, n] = winner, runner_up if second > 0 else winner
        shares[0, n], shares[1, n] = most / total, second / total
    return codes, shares
