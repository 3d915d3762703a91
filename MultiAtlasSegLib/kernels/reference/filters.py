"""Separable filters."""

import numpy as np


def convolve(volume: np.ndarray, x_taps: np.ndarray, y_taps: np.ndarray, z_taps: np.ndarray) -> np.ndarray:
    """Filter a float32 volume along each axis, repeating its edges. Taps are symmetric, given from the centre out."""
    nx, ny, nz = volume.shape
    radii = [len(taps) - 1 for taps in (x_taps, y_taps, z_taps)]
    padded = np.pad(volume, [(radius, radius) for radius in radii], mode="edge")
    plane, row = padded.shape[1] * padded.shape[2], padded.shape[2]
    filtered = np.empty(volume.shape, np.float32)
    planes = max(1, (1 << 16) // plane)  # few enough to stay in the processor's cache
    for start in range(0, nx, planes):
        count = min(planes, nx - start)
        flat = padded[start : start + count + 2 * radii[0]].ravel()
        for taps, stride in ((x_taps, plane), (y_taps, row), (z_taps, 1)):
            flat = _filter_flat(flat, taps, stride)
        filtered[start : start + count] = np.lib.stride_tricks.as_strided(
            flat, (count, ny, nz), (plane * flat.itemsize, row * flat.itemsize, flat.itemsize)
        )
    return filtered


def _filter_flat(flat: np.ndarray, taps: np.ndarray, stride: int) -> np.ndarray:
    reach = (len(taps) - 1) * stride
    size = len(flat) - 2 * reach
    total = taps[0] * flat[reach : reach + size]
    for distance in range(1, len(taps)):
        pair = flat[reach - distance * stride :][:size] + flat[reach + distance * stride :][:size]
        pair *= taps[distance]
        total += pair
    return np.asarray(total)
