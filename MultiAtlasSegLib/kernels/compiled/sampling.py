"""Twins of `reference.sampling`. Points are located a block at a time, so that their scattered reads overlap."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, gather_pairs, load, mul_add, store, store_within

_ZERO, _ONE = np.float32(0), np.float32(1)
_BLOCK = 16 * LANES
_ROWS_AHEAD = 3  # points mostly come row by row, and rows are too short for the processor to foresee the next ones

Shape = tuple[int, ...]


def sample_linear(volume: np.ndarray, coordinates: np.ndarray, extend: bool) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.float32)
    _linear(with_cells(volume), volume.shape, coordinates, extend, values, *_room())
    return values


def sample_labels(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.uint16)
    corners, votes = v.scratch(8, LANES, dtype=np.int32), v.scratch(8, LANES)
    _labels(with_cells(labels), labels.shape, coordinates, values, *_room(), corners, votes)
    return values


def sample_votes(
    first: np.ndarray, first_share: np.ndarray, second: np.ndarray, second_share: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.uint16)
    corners, votes = v.scratch(16, LANES, dtype=np.int32), v.scratch(16, LANES)
    codes, shares = (with_cells(first), with_cells(second)), (with_cells(first_share), with_cells(second_share))
    _votes(codes, shares, first.shape, coordinates, values, *_room(), corners, votes)
    return values


def sample_lattice(volume: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    values = np.empty((len(x), len(y), len(z)), np.float32)
    _add_lattice(np.zeros(4), volume, (x, y, z), values)
    return values


def deformed_coordinates(
    matrix: np.ndarray, shifts: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    coordinates = np.empty((3, len(x), len(y), len(z)), np.float32)
    for axis in range(3):
        _add_lattice(np.array(matrix[axis], np.float64), shifts[axis], (x, y, z), coordinates[axis])
    return coordinates


def affine_coordinates(matrix: np.ndarray, nx: int, ny: int, nz: int) -> np.ndarray:
    coordinates = np.empty((3, nx, ny, nz), np.float32)
    _affine(np.array(matrix, np.float64, order="C"), coordinates)
    return coordinates


def with_cells(volume: np.ndarray) -> np.ndarray:
    """Repeat a lone slice, so that every point has eight corners to read."""
    return volume if min(volume.shape) > 1 else np.broadcast_to(volume, np.maximum(volume.shape, 2)).copy()


def _room() -> tuple[np.ndarray, np.ndarray]:
    return np.empty(_BLOCK, np.int32), v.scratch(4, _BLOCK)


def _add_lattice(affine: np.ndarray, volume: np.ndarray, lines: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    longest = v.whole_vectors(max(out.shape))
    lows, fractions = np.empty((3, longest), np.int32), np.empty((3, longest), np.float32)
    cells = with_cells(volume)
    planes = v.scratch(2, cells.shape[1], v.whole_vectors(out.shape[2]))
    _lattice(affine, cells, volume.shape, lines, out, lows, fractions, planes)


@inline
def _mix(low: Vector, high: Vector, fraction: Vector) -> Vector:
    return mul_add(fraction, high - low, low)


@inline
def _split(position: Vector, size: int) -> tuple[Vector, Vector, Vector]:
    clamped = v.at_most(v.at_least(position, 0), size - 1)
    low = v.at_most(v.floor(clamped), size - 2 if size > 1 else 0)
    return v.to_ints(low), clamped - low, v.absolute(position - clamped) <= 0.5


@inline
def _locate(
    coordinates: np.ndarray, start: int, shape: Shape, stored: Shape, firsts: np.ndarray, cells: np.ndarray
) -> int:
    """For a block of points: the flat index of the first corner; in `cells`, three fractions and 1 if inside."""
    size = coordinates.shape[1]
    count = min(size - start, _BLOCK)
    for n in range(0, count, LANES):
        i, fx, x_inside = _split(v.load_within(coordinates, start + n), shape[0])
        j, fy, y_inside = _split(v.load_within(coordinates, size + start + n), shape[1])
        k, fz, z_inside = _split(v.load_within(coordinates, 2 * size + start + n), shape[2])
        store(firsts, n, (i * stored[1] + j) * stored[2] + k)
        store(cells, n, fx)
        store(cells, _BLOCK + n, fy)
        store(cells, 2 * _BLOCK + n, fz)
        store(cells, 3 * _BLOCK + n, v.where(x_inside & y_inside & z_inside, v.full(_ONE), 0))
    return count


@loop
def _linear(
    volume: np.ndarray,
    shape: Shape,
    coordinates: np.ndarray,
    extend: bool,
    values: np.ndarray,
    firsts: np.ndarray,
    cells: np.ndarray,
) -> None:
    _, ny, nz = volume.shape
    for start in range(0, len(values), _BLOCK):
        for n in range(0, _locate(coordinates, start, shape, volume.shape, firsts, cells), LANES):
            v.prefetch(volume, firsts[n] + (ny + _ROWS_AHEAD) * nz)
            fy, fz = load(cells, _BLOCK + n), load(cells, 2 * _BLOCK + n)
            a, b = gather_pairs(volume, 0, firsts, n)
            c, d = gather_pairs(volume, nz, firsts, n)
            near = _mix(_mix(a, b, fz), _mix(c, d, fz), fy)
            a, b = gather_pairs(volume, ny * nz, firsts, n)
            c, d = gather_pairs(volume, ny * nz + nz, firsts, n)
            value = _mix(near, _mix(_mix(a, b, fz), _mix(c, d, fz), fy), load(cells, n))
            store_within(values, start + n, value if extend else value * load(cells, 3 * _BLOCK + n))


@inline
def _read_corners(labels: np.ndarray, firsts: np.ndarray, n: int, corners: np.ndarray, at: int) -> bool:
    """Copy the points' eight corners. Return whether each point has one label at all of them."""
    _, ny, nz = labels.shape
    for edge in range(4):
        low, high = gather_pairs(labels, ((edge >> 1) * ny + (edge & 1)) * nz, firsts, n)
        store(corners, at + 2 * edge * LANES, low)
        store(corners, at + (2 * edge + 1) * LANES, high)
    same = load(corners, at) == load(corners, at + LANES)
    for corner in range(2, 8):
        same &= load(corners, at) == load(corners, at + corner * LANES)
    return bool(v.all_lanes(same))


@inline
def _weight(corner: int, cells: np.ndarray, n: int) -> Vector:
    fx, fy, fz = load(cells, n), load(cells, _BLOCK + n), load(cells, 2 * _BLOCK + n)
    return (fx if corner & 4 else 1 - fx) * (fy if corner & 2 else 1 - fy) * (fz if corner & 1 else 1 - fz)


@inline
def _winner(corners: np.ndarray, votes: np.ndarray, voters: int) -> Vector:
    """Of the first eight rows of `corners`, the code that gets most `votes` from the first `voters` rows."""
    winner, best = load(corners, 0), v.full(_ZERO)
    for corner in range(8):
        code, share = load(corners, corner * LANES), v.full(_ZERO)
        for voter in range(voters):
            share += v.where(load(corners, voter * LANES) == code, load(votes, voter * LANES), 0)
        winner, best = v.where(share > best, code, winner), v.at_least(share, best)
    return winner


@loop
def _labels(
    labels: np.ndarray,
    shape: Shape,
    coordinates: np.ndarray,
    values: np.ndarray,
    firsts: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    votes: np.ndarray,
) -> None:
    for start in range(0, len(values), _BLOCK):
        for n in range(0, _locate(coordinates, start, shape, labels.shape, firsts, cells), LANES):
            if _read_corners(labels, firsts, n, corners, 0):
                winner = load(corners, 0)
            else:
                for corner in range(8):
                    store(votes, corner * LANES, _weight(corner, cells, n))
                winner = _winner(corners, votes, 8)
            store_within(values, start + n, v.where(load(cells, 3 * _BLOCK + n) > 0, winner, 0))


@loop
def _votes(
    codes: tuple[np.ndarray, np.ndarray],
    shares: tuple[np.ndarray, np.ndarray],
    shape: Shape,
    coordinates: np.ndarray,
    values: np.ndarray,
    firsts: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    votes: np.ndarray,
) -> None:
    _, ny, nz = codes[0].shape
    for start in range(0, len(values), _BLOCK):
        for n in range(0, _locate(coordinates, start, shape, codes[0].shape, firsts, cells), LANES):
            if _read_corners(codes[0], firsts, n, corners, 0):
                winner = load(corners, 0)
            else:
                _read_corners(codes[1], firsts, n, corners, 8 * LANES)
                for voter in range(0, 16, 2):
                    offset = ((voter >> 2 & 1) * ny + (voter >> 1 & 1)) * nz
                    low, high = gather_pairs(shares[voter >> 3], offset, firsts, n)
                    store(votes, voter * LANES, low * _weight(voter, cells, n))
                    store(votes, (voter + 1) * LANES, high * _weight(voter + 1, cells, n))
                winner = _winner(corners, votes, 16)
            store_within(values, start + n, v.where(load(cells, 3 * _BLOCK + n) > 0, winner, 0))


@loop
def _lattice(
    affine: np.ndarray,
    volume: np.ndarray,
    shape: Shape,
    lines: tuple[np.ndarray, ...],
    out: np.ndarray,
    lows: np.ndarray,
    fractions: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Two planes of the volume are kept, already interpolated along z: only that axis needs scattered reads."""
    _, ny, nz = volume.shape
    (mx, my, mz), longest, row = out.shape, lows.shape[1], planes.shape[2]
    for axis in range(3):
        for n in range(0, len(lines[axis]), LANES):
            low, fraction, _ = _split(v.load_within(lines[axis], n), shape[axis])
            store(lows, axis * longest + n, low)
            store(fractions, axis * longest + n, fraction)
    kept = -2
    for i in range(mx):
        for plane in range(lows[0, i], lows[0, i] + 2):
            for j in range(0 if kept <= plane <= kept + 1 else ny):
                for k in range(0, mz, LANES):
                    a, b = gather_pairs(volume, (plane * ny + j) * nz, lows, 2 * longest + k)
                    store(planes, ((plane & 1) * ny + j) * row + k, _mix(a, b, load(fractions, 2 * longest + k)))
        kept, fx, step = lows[0, i], v.full(fractions[0, i]), np.float32(affine[2])
        for j in range(my):
            near, far = ((kept & 1) * ny + lows[1, j]) * row, ((kept + 1 & 1) * ny + lows[1, j]) * row
            fy, start = v.full(fractions[1, j]), affine[0] * i + affine[1] * j + affine[3]
            for k in range(0, mz, LANES):
                a = _mix(load(planes, near + k), load(planes, far + k), fx)
                b = _mix(load(planes, near + row + k), load(planes, far + row + k), fx)
                line = v.to_floats(v.counting(k)) * step + start
                store_within(out, (i * my + j) * mz + k, line + _mix(a, b, fy))


@loop
def _affine(matrix: np.ndarray, coordinates: np.ndarray) -> None:
    _, nx, ny, nz = coordinates.shape
    for axis in range(3):
        step = np.float32(matrix[axis, 2])
        for i in range(nx):
            for j in range(ny):
                start = matrix[axis, 0] * i + matrix[axis, 1] * j + matrix[axis, 3]
                for k in range(0, nz, LANES):
                    at = ((axis * nx + i) * ny + j) * nz + k
                    store_within(coordinates, at, v.to_floats(v.counting(k)) * step + start)
