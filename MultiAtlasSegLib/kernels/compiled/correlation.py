"""Twins of `reference.correlation`.

The force is made in one sweep over the planes, and only along the spans of rows that have content. The warped image
lives in a ring of five planes, and its window sums in a ring of rows, so both stay in the processor's cache.
"""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop, part
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, load, mul_add, store
from MultiAtlasSegLib.kernels.reference.correlation import LEVELS
from MultiAtlasSegLib.kernels.windows import OWN, RADIUS, SIDE, SUMMED, WARPED, WINDOW_VOXELS

_ZERO = np.float32(0)
_ALIGNED = ~7  # a span starts on a whole register, and so on a control point
_ROWS_AHEAD = 3  # rows are too short for the processor to foresee the next ones, so they are prefetched


def pack_corners(volume: np.ndarray) -> np.ndarray:
    nx, ny, nz = volume.shape
    packed = np.empty((nx, ny, nz + 1), np.uint32)
    _pack(volume, v.scratch(2, ny, v.whole_vectors(nz + 1), dtype=np.int32), packed.view(np.int32))
    return packed


@loop
def _pack(volume: np.ndarray, levels: np.ndarray, words: np.ndarray) -> None:
    nx, ny, nz = volume.shape
    row = levels.shape[2]
    for i in range(nx + 1):
        now, before = (i & 1) * ny * row, (1 - (i & 1)) * ny * row
        for j in range(ny):
            for k in range(0, nz, LANES):
                values = v.at_most(v.at_least(v.load_within(volume, (min(i, nx - 1) * ny + j) * nz + k), 0), 1)
                store(levels, now + j * row + k, v.to_ints(values * LEVELS + 0.5))
            levels[i & 1, j, nz] = levels[i & 1, j, nz - 1]
        for j in range(ny if i else 0):
            step = row if j + 1 < ny else 0
            for k in range(0, nz + 1, LANES):
                at = j * row + k
                near = load(levels, before + at) | load(levels, before + at + step) << 8
                far = load(levels, now + at) | load(levels, now + at + step) << 8
                v.store_within(words, ((i - 1) * ny + j) * (nz + 1) + k, near | far << 16)


def warp_spans(packed: np.ndarray, positions: np.ndarray, spans: np.ndarray, warped: np.ndarray) -> None:
    """Fill the `WARPED` spans of a volume. Up to a vector after each is overwritten."""
    _warp_all(packed.view(np.int32), positions, spans, warped, *_warp_room(positions))


def _warp_room(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, _, ny, nz = positions.shape
    row = v.whole_vectors(2 * nz) + LANES
    return v.scratch(3, v.whole_vectors(ny * nz)), v.scratch(row, dtype=np.int32), v.scratch(3, row)


@inline
def _split(control: np.ndarray, at: int, step: int, size: int) -> tuple[Vector, Vector]:
    """One coordinate of the voxels from a control point on, as index and fraction. `control` holds doubled values."""
    here = load(control, at) + load(control, at + step)
    following = load(control, at + 1) + load(control, at + step + 1)
    points = v.at_most(v.at_least(v.interleaved(here * 0.25, (here + following) * 0.125)[0], 0), size - 1)
    low = v.floor(points)
    return v.to_ints(low), points - low


@inline
def _face(word: Vector, fx: Vector, fy: Vector) -> Vector:
    a, b = v.to_floats(word & 255), v.to_floats(word >> 8 & 255)
    c, d = v.to_floats(word >> 16 & 255), v.to_floats(word >> 24)
    low = mul_add(fy, b - a, a)
    return mul_add(fx, mul_add(fy, d - c, c) - low, low)


@part
def _warp(
    words: np.ndarray,
    positions: np.ndarray,
    spans: np.ndarray,
    first: int,
    stop: int,
    warped: np.ndarray,
    margin: int,
    control: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """Warp the `WARPED` spans of some planes into `warped`, a ring of planes whose rows start after a `margin`."""
    _, cx, cy, cz = positions.shape
    mx, my, mz = words.shape
    ring, ny, row = warped.shape
    plane, line = control.shape[1], fractions.shape[1]
    for i in range(first, stop):
        for axis in range(3):
            near, far = (axis * cx + i // 2) * cy * cz, (axis * cx + (i + 1) // 2) * cy * cz
            for n in range(0, cy * cz, LANES):
                store(control, axis * plane + n, v.load_within(positions, near + n) + v.load_within(positions, far + n))
        for j in range(ny):
            start, end = spans[i, j, WARPED, 0] & _ALIGNED, spans[i, j, WARPED, 1]
            step, out = (j & 1) * cz, (i % ring * ny + j) * row + margin
            for k in range(start, end, LANES):
                at = (j >> 1) * cz + (k >> 1)
                x, fx = _split(control, at, step, mx)
                y, fy = _split(control, plane + at, step, my)
                z, fz = _split(control, 2 * plane + at, step, mz - 1)
                store(cells, k, (x * my + y) * mz + z)
                store(fractions, k, fx)
                store(fractions, line + k, fy)
                store(fractions, 2 * line + k, fz)
            for k in range(start, end, LANES):
                for lane in range(0, LANES, 4):
                    v.prefetch(words, cells[np.uint64(k + lane)] + my * mz)
                near_word, far_word = v.gather_pairs(words, 0, cells, k)
                fx, fy = load(fractions, k), load(fractions, line + k)
                low = _face(near_word, fx, fy)
                value = mul_add(load(fractions, 2 * line + k), _face(far_word, fx, fy) - low, low)
                v.store_within(warped, out + k, value * (1 / LEVELS))


@loop
def _warp_all(
    words: np.ndarray,
    positions: np.ndarray,
    spans: np.ndarray,
    warped: np.ndarray,
    control: np.ndarray,
    cells: np.ndarray,
    fractions: np.ndarray,
) -> None:
    _warp(words, positions, spans, 0, len(warped), warped, 0, control, cells, fractions)


def correlation_force(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    spans: np.ndarray,
    packed: np.ndarray,
    positions: np.ndarray,
    noise: float,
    force: np.ndarray,
) -> float:
    _, ny, nz = fixed.shape
    row = v.whole_vectors(nz) + 5 * LANES
    room = (
        v.scratch(SIDE, ny, row),
        v.scratch(8, 3, row),
        v.scratch(3, row),
        v.scratch(3, row),
        *_warp_room(positions),
    )
    force.fill(0)
    return _sweep(fixed, fixed_mean, fixed_scale, spans, packed.view(np.int32), positions, float(noise), force, room)


@loop
def _sweep(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    spans: np.ndarray,
    words: np.ndarray,
    positions: np.ndarray,
    noise: float,
    force: np.ndarray,
    room: tuple[np.ndarray, ...],
) -> float:
    moving, sums, columns, pulls, control, cells, fractions = room
    score = 0.0
    for i in range(RADIUS, len(fixed) - RADIUS):
        first = i + RADIUS if i > RADIUS else 0
        _warp(words, positions, spans, first, i + RADIUS + 1, moving, LANES, control, cells, fractions)
        score += _add_force(fixed, fixed_mean, fixed_scale, spans, i, moving, noise, force, sums, columns, pulls)
    return score


@inline
def _five(array: np.ndarray, at: int) -> Vector:
    pairs = (load(array, at - 2) + load(array, at - 1)) + (load(array, at + 1) + load(array, at + 2))
    return pairs + load(array, at)


@inline
def _tent(array: np.ndarray, at: int) -> Vector:
    return mul_add(load(array, at - 1) + load(array, at + 1), 0.5, load(array, at))


@part
def _add_force(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    spans: np.ndarray,
    i: int,
    moving: np.ndarray,
    noise: float,
    force: np.ndarray,
    sums: np.ndarray,
    columns: np.ndarray,
    pulls: np.ndarray,
) -> float:
    """Add plane i's force. The scratch rows start after a margin of `LANES`, and hold m, m m and m f in turn."""
    _, ny, nz = fixed.shape
    _, cx, cy, cz = force.shape
    row, plane, zeros = moving.shape[2], ny * nz, v.full(_ZERO)
    p0, p1, p2 = (i - 2) % SIDE * ny * row, (i - 1) % SIDE * ny * row, i % SIDE * ny * row
    p3, p4 = (i + 1) % SIDE * ny * row, (i + 2) % SIDE * ny * row
    score = zeros
    for ahead in range(ny):
        for k in range(spans[i, ahead, SUMMED, 0] & _ALIGNED, spans[i, ahead, SUMMED, 1], LANES):
            at, voxel, out = ahead * row + LANES + k, (i * ny + ahead) * nz + k, (ahead & 7) * 3 * row + LANES + k
            v.prefetch(fixed, voxel + 2 * plane + _ROWS_AHEAD * nz)
            m = load(moving, p4 + at)
            total, squares, products = m, m * m, m * v.load_within(fixed, voxel + 2 * plane)
            for ring, offset in ((p0, -2 * plane), (p1, -plane), (p2, 0), (p3, plane)):
                m = load(moving, ring + at)
                total, squares = total + m, mul_add(m, m, squares)
                products = mul_add(m, load(fixed, voxel + offset), products)
            store(sums, out, total)
            store(sums, out + row, squares)
            store(sums, out + 2 * row, products)
        j = ahead - RADIUS
        if j < RADIUS or spans[i, j, OWN, 1] <= spans[i, j, OWN, 0]:
            continue
        start, end = spans[i, j, OWN, 0] & _ALIGNED, spans[i, j, OWN, 1]
        r0, r1, r2 = (j - 2 & 7) * 3 * row, (j - 1 & 7) * 3 * row, (j & 7) * 3 * row
        r3, r4 = (j + 1 & 7) * 3 * row, (j + 2 & 7) * 3 * row
        for k in range(spans[i, j, OWN, 0] - RADIUS & _ALIGNED, end + RADIUS, LANES):
            for kind in range(3):
                at = kind * row + LANES + k
                pairs = (load(sums, r0 + at) + load(sums, r1 + at)) + (load(sums, r3 + at) + load(sums, r4 + at))
                store(columns, at, (pairs + load(sums, r2 + at)) * (1 / WINDOW_VOXELS))
        done = start
        for k in range(start, end, LANES):
            at, voxel, done = j * row + LANES + k, (i * ny + j) * nz + k, k + LANES
            v.prefetch(fixed_mean, voxel + _ROWS_AHEAD * nz)
            v.prefetch(fixed_scale, voxel + _ROWS_AHEAD * nz)
            mean, own_mean = _five(columns, LANES + k), load(fixed_mean, voxel)
            covariance = _five(columns, 2 * row + LANES + k) - mean * own_mean
            inverse_deviation = 1 / v.sqrt(v.at_least(_five(columns, row + LANES + k) - mean * mean, 0) + noise)
            scale = v.where(v.counting(k) < end, load(fixed_scale, voxel), 0) * inverse_deviation
            correlation = covariance * scale
            score += correlation
            fitted = covariance * (load(moving, p2 + at) - mean) * (inverse_deviation * inverse_deviation)
            pull = (load(fixed, voxel) - own_mean - fitted) * (scale * v.absolute(correlation))
            store(pulls, LANES + k, pull * (load(moving, p3 + at) - load(moving, p1 + at)))
            store(pulls, row + LANES + k, pull * (load(moving, p2 + at + row) - load(moving, p2 + at - row)))
            store(pulls, 2 * row + LANES + k, pull * (load(moving, p2 + at + 1) - load(moving, p2 + at - 1)))
        for axis in range(3):
            store(pulls, axis * row + start, zeros)
            store(pulls, axis * row + LANES + done, zeros)
            store(pulls, axis * row + 2 * LANES + done, zeros)
        share = (0.5 if i & 1 else 1.0) * (0.5 if j & 1 else 1.0)
        for axis in range(3):
            for k in range(start, end + 1, 2 * LANES):
                at, point = axis * row + LANES + k, ((axis * cx + (i >> 1)) * cy + (j >> 1)) * cz + (k >> 1)
                gathered = v.even_lanes(_tent(pulls, at), _tent(pulls, at + LANES)) * share
                v.prefetch(force, point + (cy + _ROWS_AHEAD) * cz)
                _add(force, point, gathered)
                if j & 1:
                    _add(force, point + cz, gathered)
                if i & 1:
                    _add(force, point + cy * cz, gathered)
                if i & j & 1:
                    _add(force, point + cy * cz + cz, gathered)
    return float(v.total(score))


@inline
def _add(array: np.ndarray, at: int, values: Vector) -> None:
    v.store_within(array, at, v.load_within(array, at) + values)
