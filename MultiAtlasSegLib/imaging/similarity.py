"""How well two images on one grid agree."""

import numpy as np

from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean

_NOISE_VARIANCE = np.float32(2e-4)


class LocalCorrelation:
    """The correlation of any image with one fixed image, in a cube around each voxel. Intensities run from 0 to 1."""

    def __init__(self, fixed: np.ndarray, *, radius_voxels: int = 2, backend: Backend) -> None:
        self._fixed, self._radius, self._backend = fixed, radius_voxels, backend
        self._mean, self._variance = self._moments(fixed)
        self._variance += _NOISE_VARIANCE
        self._best = max(float((1 - _NOISE_VARIANCE / self._variance).sum(dtype=np.float64)), 1e-6)

    def map(self, moving: np.ndarray) -> np.ndarray:
        """Return the correlation at each voxel, from -1 to 1. It tends to 0 where either image is flat."""
        mean, variance = self._moments(moving)
        covariance = box_mean(self._fixed * moving, self._radius, self._backend)
        mean *= self._mean
        covariance -= mean
        variance += _NOISE_VARIANCE
        variance *= self._variance
        covariance /= np.sqrt(variance, out=variance)
        return covariance

    def score(self, moving: np.ndarray) -> float:
        """Return the summed correlation as a share of the fixed image's with itself, from 0 to 1."""
        return float(np.clip(self.map(moving).sum(dtype=np.float64) / self._best, 0, 1))

    def _moments(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = box_mean(image, self._radius, self._backend)
        variance = box_mean(image * image, self._radius, self._backend)
        variance -= mean * mean
        return mean, np.maximum(variance, 0, out=variance)
