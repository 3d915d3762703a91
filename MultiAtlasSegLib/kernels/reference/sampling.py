"""Reading a volume between its voxels. Coordinates are float32 continuous indices, of shape (3, n)."""

import numpy as np

_CHUNK = 1 << 15  # keeps the temporaries in the processor's cache


def sample_linear(volume: np.ndarray, coordinates: np.ndarray, extend: bool) -> np.ndarray:
    """Interpolate a float32 volume. More than half a voxel outside: the nearest value if `extend`, else 0."""
    values = np.empty(coordinates.shape[1], np.float32)
    flat = volume.ravel()
    for start in range(0, len(values), _CHUNK):
        points = coordinates[:, start : start + _CHUNK]
        first, steps, fractions = _cells(volume.shape, points)
        corners = [flat.take(first + step) for step in steps]
        for fraction in fractions[::-1]:
            corners = [low + fraction * (high - low) for low, high in zip(corners[::2], corners[1::2], strict=True)]
        values[start : start + _CHUNK] = corners[0] if extend else corners[0] * _inside(volume.shape, points)
    return values


def sample_labels(labels: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Return the uint16 label whose linearly interpolated indicator is largest; 0 more than half a voxel outside."""
    values = np.empty(coordinates.shape[1], np.uint16)
    flat = labels.ravel()
    for start in range(0, len(values), _CHUNK):
        points = coordinates[:, start : start + _CHUNK]
        first, steps, fractions = _cells(labels.shape, points)
        corners = np.stack([flat.take(first + step) for step in steps])
        winners = corners[0].copy()
        mixed = np.flatnonzero((corners != winners).any(axis=0))
        corners, weights = corners[:, mixed], _corner_weights(fractions, mixed)
        shares = np.stack([(weights * (corners == corner)).sum(axis=0) for corner in corners])
        winners[mixed] = corners[shares.argmax(axis=0), np.arange(len(mixed))]
        values[start : start + _CHUNK] = winners * _inside(labels.shape, points)
    return values


def sample_votes(
    first: np.ndarray, first_share: np.ndarray, second: np.ndarray, second_share: np.ndarray, coordinates: np.ndarray
) -> np.ndarray:
    """As `sample_labels`, for voxels that have two labels with float32 shares. Only a first label can win."""
    values = np.empty(coordinates.shape[1], np.uint16)
    for start in range(0, len(values), _CHUNK):
        points = coordinates[:, start : start + _CHUNK]
        lowest, steps, fractions = _cells(first.shape, points)
        places = lowest + np.array(steps)[:, None]
        corners = first.take(places)
        winners = corners[0].copy()
        mixed = np.flatnonzero((corners != winners).any(axis=0))
        places, corners, weights = places[:, mixed], corners[:, mixed], _corner_weights(fractions, mixed)
        others, own_votes, other_votes = second.take(places), first_share.take(places), second_share.take(places)
        shares = [(weights * (own_votes * (corners == c) + other_votes * (others == c))).sum(axis=0) for c in corners]
        winners[mixed] = corners[np.argmax(shares, axis=0), np.arange(len(mixed))]
        values[start : start + _CHUNK] = winners * _inside(first.shape, points)
    return values


def sample_lattice(volume: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Interpolate a float32 volume at every combination of three lists of indices, extending its edges."""
    for axis, positions in enumerate((x, y, z)):
        low, high, fraction = _neighbours(positions, volume.shape[axis])
        below = volume.take(low, axis)
        volume = volume.take(high, axis)
        volume -= below
        volume *= fraction.reshape([-1 if other == axis else 1 for other in range(3)])
        volume += below
    return volume


def affine_coordinates(matrix: np.ndarray, nx: int, ny: int, nz: int) -> np.ndarray:
    """Return `matrix @ (i, j, k, 1)` for every voxel, as float32 of shape (3, nx, ny, nz)."""
    coordinates = np.empty((3, nx, ny, nz), np.float32)
    for out, row in zip(coordinates, matrix, strict=False):
        lines = (row[0] * np.arange(nx)[:, None] + row[1] * np.arange(ny) + row[3]).astype(np.float32)
        np.add(lines[:, :, None], np.float32(row[2]) * np.arange(nz, dtype=np.float32), out=out)
    return coordinates


def deformed_coordinates(
    matrix: np.ndarray, shifts: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Return `affine_coordinates` plus the three float32 volumes `shifts`, each read by `sample_lattice`."""
    coordinates = affine_coordinates(matrix, len(x), len(y), len(z))
    for axis in range(3):
        coordinates[axis] += sample_lattice(shifts[axis], x, y, z)
    return coordinates


def _neighbours(positions: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    clamped = np.clip(positions, 0, size - 1)
    floor = np.minimum(np.floor(clamped), max(size - 2, 0))
    low = floor.astype(np.intp)
    return low, low + (size > 1), clamped - floor


def _cells(shape: tuple[int, ...], points: np.ndarray) -> tuple[np.ndarray, list[int], list[np.ndarray]]:
    """Return each point's first corner as a flat index, the steps to all eight corners, and its fractions."""
    strides = (shape[1] * shape[2], shape[2], 1)
    (x, _, fx), (y, _, fy), (z, _, fz) = (_neighbours(points[axis], shape[axis]) for axis in range(3))
    a, b, c = (stride * (size > 1) for stride, size in zip(strides, shape, strict=True))
    return x * strides[0] + y * strides[1] + z, [0, c, b, b + c, a, a + c, a + b, a + b + c], [fx, fy, fz]


def _corner_weights(fractions: list[np.ndarray], chosen: np.ndarray) -> np.ndarray:
    x, y, z = (np.stack([1 - fraction[chosen], fraction[chosen]]) for fraction in fractions)
    return np.asarray(x[:, None, None] * y[None, :, None] * z[None, None, :]).reshape(8, -1)


def _inside(shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    return np.asarray(((points >= -0.5) & (points <= np.array(shape, np.float32)[:, None] - 0.5)).all(axis=0))
