"""Twins of `reference.sampling`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import inline, kernel

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_BLOCK = 272  # points at a time: the arithmetic vectorises when it stands apart from the scattered reads


@inline
def _mix(low: np.float32, high: np.float32, fraction: np.float32) -> np.float32:
    return low + fraction * (high - low)


@inline
def _split(position: np.float32, size: int) -> tuple[np.uint32, np.float32, bool]:
    clamped = min(position if position > _ZERO else _ZERO, np.float32(size - 1))  # NaN becomes 0
    low = min(np.floor(clamped), np.float32(max(size - 2, 0)))
    return np.uint32(np.int32(low)), clamped - low, bool(abs(position - clamped) <= _HALF)


@inline
def _locate(
    firsts: np.ndarray, cells: np.ndarray, coordinates: np.ndarray, start: int, count: int, shape: tuple[int, ...]
) -> None:
    """For a block of points: the flat index of the first corner; in `cells`, three fractions and 1 if inside."""
    nx, ny, nz = shape
    x, y, z = coordinates[0][start:], coordinates[1][start:], coordinates[2][start:]
    for n in range(count):
        i, cells[0, n], x_inside = _split(x[n], nx)
        j, cells[1, n], y_inside = _split(y[n], ny)
        k, cells[2, n], z_inside = _split(z[n], nz)
        cells[3, n] = np.float32(x_inside & y_inside & z_inside)
        firsts[n] = (i * np.uint64(ny) + j) * np.uint64(nz) + k


@inline
def _gather(corners: np.ndarray, volume: np.ndarray, firsts: np.ndarray, count: int) -> None:
    nx, ny, nz = volume.shape
    flat = volume.reshape(-1)
    a, b, c = np.uint64(ny * nz * (nx > 1)), np.uint64(nz * (ny > 1)), np.uint64(nz > 1)
    for n in range(count):
        p, q = firsts[n], firsts[n] + a
        corners[0, n], corners[1, n], corners[2, n], corners[3, n] = flat[p], flat[p + c], flat[p + b], flat[p + b + c]
        corners[4, n], corners[5, n], corners[6, n], corners[7, n] = flat[q], flat[q + c], flat[q + b], flat[q + b + c]


@inline
def _weight(corner: int, fx: np.float32, fy: np.float32, fz: np.float32) -> np.float32:
    return (fx if corner & 4 else _ONE - fx) * (fy if corner & 2 else _ONE - fy) * (fz if corner & 1 else _ONE - fz)


@kernel
def sample_linear(volume: np.ndarray, coordinates: np.ndarray, extend: bool) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.float32)
    firsts, cells = np.empty(_BLOCK, np.uint64), np.empty((4, _BLOCK), np.float32)
    c = np.empty((8, _BLOCK), np.float32)
    for start in range(0, len(values), _BLOCK):
        out = values[start : start + _BLOCK]
        _locate(firsts, cells, coordinates, start, len(out), volume.shape)
        _gather(c, volume, firsts, len(out))
        for n in range(len(out)):
            fx, fy, fz = cells[0, n], cells[1, n], cells[2, n]
            near = _mix(_mix(c[0, n], c[1, n], fz), _mix(c[2, n], c[3, n], fz), fy)
            far = _mix(_mix(c[4, n], c[5, n], fz), _mix(c[6, n], c[7, n], fz), fy)
            out[n] = _mix(near, far, fx) * (_ONE if extend else cells[3, n])
    return values


@kernel
def sample_labels(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.uint16)
    firsts, cells = np.empty(_BLOCK, np.uint64), np.empty((4, _BLOCK), np.float32)
    corners, weights = np.empty((8, _BLOCK), np.int32), np.empty((8, _BLOCK), np.float32)
    best, winners = np.empty(_BLOCK, np.float32), np.zeros(_BLOCK, np.int32)
    for start in range(0, len(values), _BLOCK):
        out = values[start : start + _BLOCK]
        _locate(firsts, cells, coordinates, start, len(out), labels.shape)
        _gather(corners, labels, firsts, len(out))
        for n in range(len(out)):
            fx, fy, fz = cells[0, n], cells[1, n], cells[2, n]
            best[n] = _ZERO
            for m in range(8):
                weights[m, n] = _weight(m, fx, fy, fz)
        for m in range(8):
            for n in range(len(out)):
                share, code = _ZERO, corners[m, n]
                for other in range(8):
                    share += weights[other, n] * np.float32(corners[other, n] == code)
                winners[n] += (code - winners[n]) * np.int32(share > best[n])
                best[n] = max(share, best[n])
        for n in range(len(out)):
            out[n] = winners[n] * np.int32(cells[3, n])
    return values


@kernel
def sample_votes(
    first: np.ndarray, first_share: np.ndarray, second: np.ndarray, second_share: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    values = np.empty(coordinates.shape[1], np.uint16)
    firsts, cells = np.empty(_BLOCK, np.uint64), np.empty((4, _BLOCK), np.float32)
    corners, others = np.empty((8, _BLOCK), np.int32), np.empty((8, _BLOCK), np.int32)
    own_votes, other_votes = np.empty((8, _BLOCK), np.float32), np.empty((8, _BLOCK), np.float32)
    for start in range(0, len(values), _BLOCK):
        out = values[start : start + _BLOCK]
        _locate(firsts, cells, coordinates, start, len(out), first.shape)
        _gather(corners, first, firsts, len(out))
        _gather(others, second, firsts, len(out))
        _gather(own_votes, first_share, firsts, len(out))
        _gather(other_votes, second_share, firsts, len(out))
        for n in range(len(out)):
            winner, best = corners[0, n], _ZERO
            for m in range(8):
                code, share = corners[m, n], _ZERO
                if m > 0 and code == winner:
                    continue
                for k in range(8):
                    votes = own_votes[k, n] if corners[k, n] == code else _ZERO
                    votes += other_votes[k, n] if others[k, n] == code else _ZERO
                    share += _weight(k, cells[0, n], cells[1, n], cells[2, n]) * votes
                if share > best:
                    winner, best = code, share
            out[n] = winner * np.int32(cells[3, n])
    return values


@kernel
def sample_lattice(volume: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    nx, ny, nz = volume.shape
    values = np.empty((len(x), len(y), len(z)), np.float32)
    lows, fractions = np.empty(len(z), np.uint64), np.empty(len(z), np.float32)
    for k in range(len(z)):
        lows[k], fractions[k], _ = _split(z[k], nz)
    plane, rows = np.empty((ny, nz), np.float32), np.empty((ny, len(z)), np.float32)
    for i in range(len(x)):
        low, fraction, _ = _split(x[i], nx)
        high = low + np.uint32(nx > 1)
        for j in range(ny):
            for k in range(nz):
                plane[j, k] = _mix(volume[low, j, k], volume[high, j, k], fraction)
            for k in range(len(z)):
                rows[j, k] = _mix(plane[j, lows[k]], plane[j, lows[k] + np.uint64(nz > 1)], fractions[k])
        for j in range(len(y)):
            low, fraction, _ = _split(y[j], ny)
            high = low + np.uint32(ny > 1)
            for k in range(len(z)):
                values[i, j, k] = _mix(rows[low, k], rows[high, k], fraction)
    return values


@kernel
def affine_coordinates(matrix: np.ndarray, nx: int, ny: int, nz: int) -> np.ndarray:
    coordinates = np.empty((3, nx, ny, nz), np.float32)
    for axis in range(3):
        step = np.float32(matrix[axis, 2])
        for i in range(nx):
            for j in range(ny):
                start = np.float32(matrix[axis, 0] * i + matrix[axis, 1] * j + matrix[axis, 3])
                for k in range(nz):
                    coordinates[axis, i, j, k] = start + step * np.float32(np.int32(k))
    return coordinates
