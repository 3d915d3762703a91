"""Gaussian and box filters on either backend. Edges are repeated."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.filters import convolve

_TRUNCATION_SIGMAS = 2.4


def gaussian(volume: np.ndarray, sigma_voxels: ArrayLike, backend: Backend) -> np.ndarray:
    """Smooth a 3D array or a stack of them, with one sigma or one per axis. The result is float32."""
    taps = [_gaussian_taps(sigma) for sigma in np.full(3, sigma_voxels, np.float64).tolist()]
    return backend.kernel(convolve)(kernel_input(volume), *taps)


def box_mean(volume: np.ndarray, radius_voxels: int, backend: Backend) -> np.ndarray:
    """Average a 3D array over a cube around each voxel. The result is float32."""
    taps = box_taps(radius_voxels)
    return backend.kernel(convolve)(kernel_input(volume), taps, taps, taps)


def box_taps(radius_voxels: int) -> np.ndarray:
    return np.full(radius_voxels + 1, 1 / (2 * radius_voxels + 1), np.float32)


def kernel_input(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Return a C-ordered, writable array. Numba would compile a kernel once more for any other kind."""
    return np.require(array, dtype, ["C", "W", "A", "E"])


@functools.lru_cache(maxsize=256)
def _gaussian_taps(sigma: float) -> np.ndarray:
    if sigma <= 0:
        return np.ones(1, np.float32)
    taps = np.exp(-0.5 * (np.arange(max(1, round(_TRUNCATION_SIGMAS * sigma)) + 1) / sigma) ** 2)
    return np.asarray(taps / (2 * taps.sum() - taps[0]), np.float32)
