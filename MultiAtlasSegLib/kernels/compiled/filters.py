"""Twins of `reference.filters`. A volume is filtered a plane at a time, along x, y and z while that is in the cache."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.jit import inline, loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, Vector, load, load_within, mul_add, store, store_within


def convolve(volume: np.ndarray, x_taps: np.ndarray, y_taps: np.ndarray, z_taps: np.ndarray) -> np.ndarray:
    filtered = np.empty(volume.shape, np.float32)
    shape = (int(np.prod(volume.shape[:-3])), *volume.shape[-3:])
    _convolve(volume.reshape(shape), x_taps, y_taps, z_taps, filtered.reshape(-1), *_room(1, shape, y_taps, z_taps))
    return filtered


def local_correlation(
    fixed: np.ndarray, mean: np.ndarray, variance: np.ndarray, moving: np.ndarray, taps: np.ndarray, noise: float
) -> np.ndarray:
    correlation = np.empty(fixed.shape, np.float32)
    moments = v.scratch(3 * (fixed[0].size + LANES))
    _correlate(fixed, mean, variance, moving, taps, noise, correlation, moments, *_room(3, fixed.shape, taps, taps))
    return correlation


def _room(count: int, shape: tuple[int, ...], y_taps: np.ndarray, z_taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` flat planes with room for repeated rows, and one plane with room for repeated columns."""
    ny, nz = shape[-2:]
    tall = v.scratch(count, v.whole_vectors((ny + 2 * len(y_taps)) * nz) + 2 * LANES)
    return tall, v.scratch(ny, v.whole_vectors(nz) + 2 * v.whole_vectors(len(z_taps)))


@inline
def _filtered(source: np.ndarray, at: int, stride: int | np.int64, taps: np.ndarray) -> Vector:
    total = load(source, at) * taps[0]
    if len(taps) > 1:  # the usual two taps stand outside the loop, which would cost as much as they do
        total = mul_add(load(source, at - stride) + load(source, at + stride), taps[1], total)
    if len(taps) > 2:
        total = mul_add(load(source, at - 2 * stride) + load(source, at + 2 * stride), taps[2], total)
    for distance in range(3, len(taps)):
        pair = load(source, at - distance * stride) + load(source, at + distance * stride)
        total = mul_add(pair, taps[distance], total)
    return total


@inline
def _filter_plane(
    tall: np.ndarray, start: int, wide: np.ndarray, nz: int, taps: tuple[np.ndarray, ...], out: np.ndarray, at: int
) -> None:
    """Filter the plane at `start` of `tall` along y and z, into `out`. Up to a vector after its end is overwritten."""
    (ny, row), (y_taps, z_taps) = wide.shape, taps
    margin = (len(z_taps) + LANES - 1) // LANES * LANES
    for distance in range(1, len(y_taps)):
        for k in range(0, nz, LANES):
            above, below = start - distance * nz + k, start + (ny - 1 + distance) * nz + k
            store(tall, above, v.where(v.counting(k) < nz, load(tall, start + k), load(tall, above)))
            store(tall, below, load(tall, start + (ny - 1) * nz + k))
    for j in range(ny):
        for k in range(0, nz, LANES):
            store(wide, j * row + margin + k, _filtered(tall, start + j * nz + k, nz, y_taps))
    for j in range(ny):
        for k in range(0, margin, LANES):
            store(wide, j * row + k, v.full(wide[j, margin]))
            store(wide, j * row + margin + nz + k, v.full(wide[j, margin + nz - 1]))
    for j in range(ny):
        for k in range(0, nz, LANES):
            store_within(out, at + j * nz + k, _filtered(wide, j * row + margin + k, np.int64(1), z_taps))


@loop
def _convolve(
    volumes: np.ndarray,
    x_taps: np.ndarray,
    y_taps: np.ndarray,
    z_taps: np.ndarray,
    filtered: np.ndarray,
    tall: np.ndarray,
    wide: np.ndarray,
) -> None:
    count, nx, ny, nz = volumes.shape
    plane, start = ny * nz, len(y_taps) * nz
    for index in range(count * nx):
        i, at = index % nx, index * plane
        if len(x_taps) - 1 <= i <= nx - len(x_taps) and at + len(x_taps) * plane + LANES <= volumes.size:
            for n in range(0, plane, LANES):
                store(tall, start + n, _filtered(volumes, at + n, plane, x_taps))
        else:
            for n in range(0, plane, LANES):
                total = load_within(volumes, at + n) * x_taps[0]
                for distance in range(1, len(x_taps)):
                    before, after = at - min(distance, i) * plane, at + min(distance, nx - 1 - i) * plane
                    pair = load_within(volumes, before + n) + load_within(volumes, after + n)
                    total = mul_add(pair, x_taps[distance], total)
                store(tall, start + n, total)
        _filter_plane(tall, start, wide, nz, (y_taps, z_taps), filtered, at)


@loop
def _correlate(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_variance: np.ndarray,
    moving: np.ndarray,
    taps: np.ndarray,
    noise: float,
    correlation: np.ndarray,
    moments: np.ndarray,
    tall: np.ndarray,
    wide: np.ndarray,
) -> None:
    nx, ny, nz = fixed.shape
    plane, start, height, part = ny * nz, len(taps) * nz, tall.shape[1], len(moments) // 3
    for i in range(nx):
        for n in range(0, plane, LANES):
            mean = square = product = v.full(np.float32(0))
            for distance in range(1 - len(taps), len(taps)):
                at = min(max(i + distance, 0), nx - 1) * plane + n
                values = load_within(moving, at)
                weighted = values * taps[abs(distance)]
                mean, square = mean + weighted, mul_add(weighted, values, square)
                product = mul_add(weighted, load_within(fixed, at), product)
            store(tall, start + n, mean)
            store(tall, height + start + n, square)
            store(tall, 2 * height + start + n, product)
        for kind in range(3):
            _filter_plane(tall, kind * height + start, wide, nz, (taps, taps), moments, kind * part)
        for n in range(0, plane, LANES):
            mean, at = load(moments, n), i * plane + n
            variance = v.at_least(load(moments, part + n) - mean * mean, 0) + noise
            covariance = load(moments, 2 * part + n) - mean * load_within(fixed_mean, at)
            store_within(correlation, at, covariance / v.sqrt(variance * load_within(fixed_variance, at)))
