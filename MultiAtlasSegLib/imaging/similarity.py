"""How well two images on one grid agree."""

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.filters import local_correlation
from MultiAtlasSegLib.kernels.smoothing import box_mean, box_taps, kernel_input

_NOISE_VARIANCE = np.float32(2e-4)
_DETAIL_RADIUS_VOXELS = 2
_LEAST_DETAIL_VOXELS = 50
_AS_SHARP, _BLUR_POWER = 0.7, 4


def interior(image: Scan, backend: Backend) -> np.ndarray:
    """Return where an image has content, away from the edge of its padding."""
    return box_mean(image.voxels > 0, 1, backend) > 0.9


def detail_correlation(first: np.ndarray, second: np.ndarray, shared: np.ndarray, backend: Backend) -> float:
    """Return the correlation of two images' detail within the mask `shared`, from -1 to 1.

    Outlines and slow changes of brightness are left out: any two stripped brains share those, however they lie.
    """
    if np.count_nonzero(shared) < _LEAST_DETAIL_VOXELS:
        return 0.0
    support = box_mean(shared, _DETAIL_RADIUS_VOXELS, backend)[shared]
    first, second = (
        voxels[shared] - box_mean(voxels * shared, _DETAIL_RADIUS_VOXELS, backend)[shared] / support
        for voxels in (first, second)
    )
    spread = np.sqrt(np.square(first).sum(dtype=np.float64) * np.square(second).sum(dtype=np.float64))
    return float((first * second).sum(dtype=np.float64) / spread) if spread > 0 else 0.0


def second_channel_share(first: np.ndarray, second: np.ndarray, backend: Backend) -> float:
    """Return how much a second channel should count on the first's grid, from 0 to 1: less, the more blurred it is.

    A correlation has no scale, so a channel from coarser voxels would else decide borders that it does not show.
    """
    shared = box_mean((first > 0) & (second > 0), _DETAIL_RADIUS_VOXELS, backend) > 0.999

    def sharpness(voxels: np.ndarray) -> float:
        fine, coarse = (np.square(voxels - box_mean(voxels, r, backend))[shared].sum(dtype=np.float64) for r in (1, 3))
        return float((fine + 1e-12) / (coarse + 1e-9))

    return min(sharpness(second) / (_AS_SHARP * sharpness(first)), 1) ** _BLUR_POWER


class LocalCorrelation:
    """The correlation of any image with one fixed image, in a cube around each voxel. Intensities run from 0 to 1."""

    def __init__(self, fixed: np.ndarray, *, radius_voxels: int = 2, backend: Backend) -> None:
        self._fixed, self._taps, self._backend = kernel_input(fixed), box_taps(radius_voxels), backend
        self._mean = box_mean(fixed, radius_voxels, backend)
        self._variance = np.maximum(box_mean(fixed * fixed, radius_voxels, backend) - self._mean * self._mean, 0)
        self._variance += _NOISE_VARIANCE
        self._best = max(float((1 - _NOISE_VARIANCE / self._variance).sum(dtype=np.float64)), 1e-6)

    def map(self, moving: np.ndarray) -> np.ndarray:
        """Return the correlation at each voxel, from -1 to 1. It tends to 0 where either image is flat."""
        if moving.shape != self._fixed.shape:
            raise ValueError(f"expected an image of shape {self._fixed.shape}; received {moving.shape}")
        return self._backend.kernel(local_correlation)(
            self._fixed, self._mean, self._variance, kernel_input(moving), self._taps, float(_NOISE_VARIANCE)
        )

    def score(self, moving: np.ndarray) -> float:
        """Return the summed correlation as a share of the fixed image's with itself, from 0 to 1."""
        return float(np.clip(self.map(moving).sum(dtype=np.float64) / self._best, 0, 1))
