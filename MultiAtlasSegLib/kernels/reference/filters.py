"""Separable filters."""

import numpy as np


def convolve(volume: np.ndarray, x_taps: np.ndarray, y_taps: np.ndarray, z_taps: np.ndarray) -> np.ndarray:
    """Filter a float32 volume along each axis, repeating its edges. Taps are symmetric, given from the centre out.

    An array of four dimensions is a stack of volumes.
    """
    if volume.ndim == 4:
        return np.stack([convolve(part, x_taps, y_taps, z_taps) for part in volume])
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


def local_correlation(
    fixed: np.ndarray, mean: np.ndarray, variance: np.ndarray, moving: np.ndarray, taps: np.ndarray, noise: float
) -> np.ndarray:
    """Return the correlation of two float32 volumes in the window that `taps` spans along each axis.

    `mean` and `variance` are those of `fixed` in that window. `variance` includes `noise`, which `moving`'s gains too.
    """
    own_mean, own_variance, covariance = (
        convolve(values, taps, taps, taps) for values in (moving, moving * moving, fixed * moving)
    )
    own_variance -= own_mean * own_mean
    np.maximum(own_variance, 0, out=own_variance)
    own_variance += np.float32(noise)
    own_variance *= variance
    own_mean *= mean
    covariance -= own_mean
    covariance /= np.sqrt(own_variance, out=own_variance)
    return covariance


def _filter_flat(flat: np.ndarray, taps: np.ndarray, stride: int) -> np.ndarray:
    reach = (len(taps) - 1) * stride
    size = len(flat) - 2 * reach
    total = taps[0] * flat[reach : reach + size]
    for distance in range(1, len(taps)):
        pair = flat[reach - distance * stride :][:size] + flat[reach + distance * stride :][:size]
        pair *= taps[distance]
        total += pair
    return np.asarray(total)
