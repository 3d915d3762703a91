"""Twins of `reference.joint`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, load, load_within, mul_add, store
from MultiAtlasSegLib.kernels.windows import RADIUS, SIDE, WINDOW_VOXELS

_ZERO, _ONE, _PER_VOXEL = np.float32(0), np.float32(1), np.float32(1 / WINDOW_VOXELS)
_PADDED = 128  # a patch, and zeros up to a whole number of vectors
_PATCH_ROOM = _PADDED + LANES
_RUN_VOXELS = 8 * LANES  # are searched at a time, so that all shifts read from the nearest cache
_NO_CODE = 1 << 16


def best_shifts(
    scan: np.ndarray, atlas: np.ndarray, centres: np.ndarray, shifts: np.ndarray, plane: int, row: int, noise: float
) -> np.ndarray:
    lowest, highest = int(centres[0] + shifts.min()), int(centres[-1] + shifts.max())
    moments = np.empty((2, len(atlas) + plane + 2 * LANES), np.float32)
    sums = v.scratch(4, v.whole_vectors(plane + 4 * row) + 4 * LANES)
    _window_moments(atlas, lowest, highest, plane, row, noise, moments, sums)
    # Shifts that differ by a plane read the same voxels, so they are searched in threes. Each has a row of `columns`.
    bases: list[int] = []
    rows: dict[int, int] = {}
    for shift in sorted(shifts.tolist()):
        if shift not in rows:
            rows |= {shift + step * plane: 3 * len(bases) + step for step in range(3)}
            bases.append(shift)
    columns = v.scratch(3 * len(bases) + 1, _RUN_VOXELS + 2 * LANES)
    search = (shifts.astype(np.int64), np.array([rows[shift] for shift in shifts.tolist()]), np.array(bases))
    beyond = int(centres[-1]) + RADIUS * (plane + row + 1) + max(bases[-1] + 2 * plane, 0) + LANES - len(scan)
    if beyond > 0:  # the last vector, or the spare shifts of a three
        scan, atlas = np.pad(scan, (0, beyond)), np.pad(atlas, (0, beyond))
    chosen, winners = np.empty(len(centres), np.int64), np.empty(_RUN_VOXELS, np.int32)
    _search(scan, atlas, centres, search, plane, row, moments, chosen, columns, winners)
    return chosen


@inline
def _five(array: np.ndarray, at: int, stride: int | np.int64) -> Vector:
    pairs = (load(array, at) + load(array, at + stride)) + (load(array, at + 2 * stride) + load(array, at + 3 * stride))
    return pairs + load(array, at + 4 * stride)


@loop
def _window_moments(
    image: np.ndarray, lowest: int, highest: int, plane: int, row: int, noise: float, out: np.ndarray, sums: np.ndarray
) -> None:
    """For the windows with centres in a range: the mean, and the inverse deviation. Each stands at its first corner."""
    reach, room, one = RADIUS * (plane + row + 1), sums.shape[1], np.int64(1)
    for start in range(lowest - reach, highest - reach + 1, plane):
        for n in range(0, plane + 4 * row + 2 * LANES, LANES):
            total = squares = v.full(_ZERO)
            for i in range(SIDE):
                values = load_within(image, start + i * plane + n)
                total, squares = total + values, mul_add(values, values, squares)
            store(sums, n, total)
            store(sums, room + n, squares)
        for n in range(0, plane + LANES, LANES):
            store(sums, 2 * room + n, _five(sums, n, row))
            store(sums, 3 * room + n, _five(sums, room + n, row))
        for n in range(0, plane, LANES):
            mean = _five(sums, 2 * room + n, one) * _PER_VOXEL
            variance = v.at_least(_five(sums, 3 * room + n, one) * _PER_VOXEL - mean * mean, 0)
            store(out, start + n, mean)
            store(out, out.shape[1] + start + n, 1 / v.sqrt(variance + noise))


@loop
def _search(
    scan: np.ndarray,
    atlas: np.ndarray,
    centres: np.ndarray,
    search: tuple[np.ndarray, np.ndarray, np.ndarray],
    plane: int,
    row: int,
    moments: np.ndarray,
    chosen: np.ndarray,
    columns: np.ndarray,
    winners: np.ndarray,
) -> None:
    """For a run of centres, sum the products along x and y into `columns`, then along z. Its last row is the scan's."""
    (shifts, rows, bases), width, one = search, columns.shape[1], np.int64(1)
    own, zeros, first = columns.size - width, v.full(_ZERO), 0
    while first < len(centres):
        stop = first + 1
        while stop < len(centres) and centres[stop] < min(centres[first] + _RUN_VOXELS, centres[stop - 1] + LANES):
            stop += 1
        start, size = centres[first] - RADIUS * (plane + row + 1), centres[stop - 1] - centres[first] + 1
        for n in range(0, size + SIDE - 1, LANES):
            total = zeros
            for j in range(SIDE):
                total += _five(scan, start + n + j * row, plane)
            store(columns, own + n, total)
            for group in range(len(bases)):
                a = b = c = zeros
                for j in range(SIDE):
                    at = start + n + j * row
                    moved = at + bases[np.uint64(group)]
                    near, middle = load(atlas, moved), load(atlas, moved + plane)
                    for i in range(SIDE):
                        values, far = load(scan, at + i * plane), load(atlas, moved + (i + 2) * plane)
                        a, b, c = mul_add(values, near, a), mul_add(values, middle, b), mul_add(values, far, c)
                        near, middle = middle, far
                store(columns, 3 * group * width + n, a)
                store(columns, (3 * group + 1) * width + n, b)
                store(columns, (3 * group + 2) * width + n, c)
        for n in range(0, size, LANES):
            scan_sums, best = _five(columns, own + n, one), v.full(np.float32(-np.inf))
            winner = v.full(np.int32(shifts[0]))
            for turn in range(len(shifts)):
                shift, products = shifts[turn], _five(columns, rows[turn] * width + n, one)
                covariance = products - scan_sums * load(moments, start + shift + n)
                score = covariance * load(moments, moments.shape[1] + start + shift + n)
                winner, best = v.where(score > best, shift, winner), v.at_least(score, best)
            store(winners, n, winner)
        for n in range(first, stop):
            chosen[n] = winners[centres[n] - centres[first]]
        first = stop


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
    count = len(atlases)
    weights = np.empty((len(centres), count), np.float32)
    step = max(1, (1 << 16) // (count * (count + 3) * LANES)) * LANES  # centres whose matrices fit the cache
    matrices = v.scratch(step // LANES, count, count + 3, LANES)
    patches, solved = v.scratch(count + 4, _PATCH_ROOM), v.scratch(count, LANES)  # the scan's patch comes first
    for first in range(0, len(centres), step):
        part = slice(first, first + step)
        _dependencies(scan, atlases, centres[part], shifts[part], plane, row, noise, matrices, patches)
        matrices **= beta
        _solve(matrices, alpha, solved, weights[part])
        matrices.fill(0)
    return weights


@inline
def _copy_patch(patches: np.ndarray, at: int | np.int64, image: np.ndarray, corner: int, plane: int, row: int) -> None:
    if corner + 4 * (plane + row) + LANES <= image.size:
        for i in range(SIDE):
            for j in range(SIDE):
                v.copy_half(patches, at + (i * SIDE + j) * SIDE, image, corner + i * plane + j * row)
    else:
        for line in range(SIDE * SIDE):
            store(patches, at + line * SIDE, load_within(image, corner + line // SIDE * plane + line % SIDE * row))


@inline
def _patch_part(patches: np.ndarray, at: int, p: int) -> Vector:
    return v.where(v.counting(p) < WINDOW_VOXELS, load(patches, at + p), 0)


@loop
def _dependencies(
    scan: np.ndarray,
    atlases: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    plane: int,
    row: int,
    noise: float,
    matrices: np.ndarray,
    patches: np.ndarray,
) -> None:
    """Fill lower triangles (groups, n, n, lanes) with the mean products of the patches' errors, a centre to a lane."""
    count, size = atlases.shape
    reach, zeros = RADIUS * (plane + row + 1), v.full(_ZERO)
    for n in range(len(centres)):
        _copy_patch(patches, np.int64(0), scan, centres[n] - reach, plane, row)
        for i in range(count):
            corner = i * size + centres[n] - reach + shifts[n, i]
            _copy_patch(patches, (i + 1) * _PATCH_ROOM, atlases, corner, plane, row)
        for at in range(0, (count + 1) * _PATCH_ROOM, _PATCH_ROOM):
            total = squares = zeros
            for p in range(0, _PADDED, LANES):
                values = _patch_part(patches, at, p)
                total, squares = total + values, mul_add(values, values, squares)
            mean = v.full(v.total(total) * _PER_VOXEL)
            variance = v.total(squares) * _PER_VOXEL - mean * mean
            scale = 1 / v.sqrt(v.at_least(variance, 0) + noise)
            for p in range(0, _PADDED, LANES):
                values = (load(patches, at + p) - mean) * scale
                values = v.absolute(values - load(patches, p)) if at else values
                store(patches, at + p, v.where(v.counting(p) < WINDOW_VOXELS, values, 0))
        group, lane = n // LANES, n % LANES
        for i in range(count):
            for j in range(0, i + 1, 4):
                a = b = c = d = zeros
                for p in range(0, _PADDED, LANES):
                    errors, at = load(patches, (i + 1) * _PATCH_ROOM + p), (j + 1) * _PATCH_ROOM + p
                    a = mul_add(errors, load(patches, at), a)
                    b = mul_add(errors, load(patches, at + _PATCH_ROOM), b)
                    c = mul_add(errors, load(patches, at + 2 * _PATCH_ROOM), c)
                    d = mul_add(errors, load(patches, at + 3 * _PATCH_ROOM), d)
                matrices[group, i, j, lane] = v.total(a) * _PER_VOXEL
                matrices[group, i, j + 1, lane] = v.total(b) * _PER_VOXEL
                matrices[group, i, j + 2, lane] = v.total(c) * _PER_VOXEL
                matrices[group, i, j + 3, lane] = v.total(d) * _PER_VOXEL


@loop
def _solve(matrices: np.ndarray, alpha: float, solved: np.ndarray, weights: np.ndarray) -> None:
    """Solve the ridged systems for a right side of ones, by LDL^T, and scale each solution to sum to 1."""
    count, line = matrices.shape[1], matrices.shape[2] * LANES
    for first in range(0, len(weights), LANES):
        origin = first // LANES * count * line
        for i in range(count):
            diagonal = origin + i * (line + LANES)
            store(matrices, diagonal, load(matrices, diagonal) + alpha)
            store(solved, i * LANES, v.full(_ONE))
        for k in range(count):
            column = origin + k * LANES
            for i in range(k + 1, count):
                factor = load(matrices, column + i * line) / load(matrices, column + k * line)
                store(solved, i * LANES, load(solved, i * LANES) - factor * load(solved, k * LANES))
                for j in range(k + 1, i + 1):
                    at = origin + i * line + j * LANES
                    store(matrices, at, load(matrices, at) - factor * load(matrices, column + j * line))
        total = v.full(_ZERO)
        for k in range(count - 1, -1, -1):
            column, rest = origin + k * LANES, load(solved, k * LANES)
            for i in range(k + 1, count):
                rest -= load(matrices, column + i * line) * load(solved, i * LANES)
            store(solved, k * LANES, rest / load(matrices, column + k * line))
            total += load(solved, k * LANES)
        for i in range(count):
            store(solved, i * LANES, v.where(total > 0, load(solved, i * LANES) / total, 1 / count))
            for lane in range(min(LANES, len(weights) - first)):
                weights[first + lane, i] = solved[i, lane]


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
    slots, width = np.full(size, -1, np.int32), v.whole_vectors(count)
    slots[centres] = np.arange(len(centres))
    # An atlas to a lane. Spare lanes repeat the first atlas, with no weight.
    places, amounts = np.empty((len(centres), width), np.int32), v.scratch(len(centres), width)
    codes, shares = np.empty((2, len(voxels)), np.uint16), np.empty((2, len(voxels)), np.float32)
    ballots, votes = v.scratch(len(patch), width, dtype=np.int32), v.scratch(len(patch), width)
    lowest = int(shifts.min(initial=0))
    np.add(shifts - lowest, np.arange(count) * size, out=places[:, :count], casting="unsafe")
    places[:, count:], amounts[:, :count] = places[:, :1], weights
    source = np.append(labels, labels.flat[0])  # entries are read in pairs
    offsets = np.empty(len(patch) + 1, np.int64)
    _count(source, voxels, lowest, slots, places, amounts, patch, closeness, codes, shares, ballots, votes, offsets)
    return codes, shares


@loop
def _count(
    labels: np.ndarray,
    voxels: np.ndarray,
    lowest: int,
    slots: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    patch: np.ndarray,
    closeness: np.ndarray,
    codes: np.ndarray,
    shares: np.ndarray,
    ballots: np.ndarray,
    votes: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """A voxel's ballots are gathered, then counted for one code after another, from the lowest."""
    width, spent = places.shape[1], v.full(np.int32(_NO_CODE))
    for n in range(len(voxels)):
        voxel, voters, filled, lowest_codes = voxels[n], 0, 0, spent
        for offset in range(len(patch)):
            offsets[np.uint64(voters)] = offset
            voters += slots[np.uint64(voxel - patch[offset])] >= 0
        for voter in range(voters):
            place = np.uint64(offsets[voter])
            first = slots[np.uint64(voxel - patch[place])] * width
            for at in range(first, first + width, LANES):
                ballot = v.gather_pairs(labels, voxel + lowest, places, at)[0]
                store(ballots, filled, ballot)
                store(votes, filled, load(weights, at) * closeness[place])
                filled, lowest_codes = filled + LANES, v.at_most(ballot, lowest_codes)
        total = most = second = _ZERO
        winner = runner_up = code = v.least(lowest_codes)
        while code != _NO_CODE:
            sums, lowest_codes = v.full(_ZERO), spent
            for at in range(0, filled, LANES):
                ballot = load(ballots, at)
                sums += v.where(ballot == code, load(votes, at), 0)
                lowest_codes = v.at_most(v.where(ballot > code, ballot, spent), lowest_codes)
            vote = v.total(sums)
            if vote > most:
                second, runner_up, most, winner = most, winner, vote, code
            elif vote > second:
                second, runner_up = vote, code
            total, code = total + (vote if vote > 0 else _ZERO), v.least(lowest_codes)
        codes[0, n], codes[1, n] = winner, runner_up if second > 0 else winner
        shares[0, n], shares[1, n] = most / total, second / total
