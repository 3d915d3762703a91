"""Which atlases suit the scan over a whole region, such as a few gyri.

Where the image shows no border, patches cannot choose between the atlases. One that has the scan's shape all around
still knows best.
"""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.similarity import LocalCorrelation
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

_SIGMA_VOXELS = 7.0
_SHARPNESS = 1.2  # per standard deviation between the atlases
_SAMPLED = (slice(None, None, 2),) * 3


class RegionalWeights:
    """Two weights for each atlas: by its image's correlation with the scan, and by its agreement with the fusion."""

    def __init__(self, scan: Scan, atlases: Sequence[WarpedAtlas], fused: Fused, backend: Backend) -> None:
        fit, spacing_mm = LocalCorrelation(scan.voxels, backend=backend), scan.grid.spacing_mm
        sigma, winners = _SIGMA_VOXELS / 2 * spacing_mm.min() / spacing_mm, fused.labels[_SAMPLED].copy()

        def likeness(atlas: WarpedAtlas) -> list[np.ndarray]:
            signs = (fit.map(atlas.image.voxels)[_SAMPLED], atlas.labels.voxels[_SAMPLED] == winners)
            return [gaussian(sign, sigma, backend)[_SAMPLED].copy() for sign in signs]

        scores = np.array(backend.map(likeness, atlases))
        weights = np.exp(_SHARPNESS * (scores - scores.mean(axis=0)) / (scores.std(axis=0) + np.float32(1e-3)))
        self._shape = scores.shape[2:]
        self._weights = (weights / weights.sum(axis=0)).reshape(len(atlases), 2, -1).T.copy()

    def shares(self, indices: np.ndarray, camps: Sequence[np.ndarray]) -> np.ndarray:
        """Return each camp's share of each kind of weight at voxels (3, n), of shape (camps, 2, n).

        A camp (atlases, n) tells which atlases belong to it at each voxel.
        """
        weights = self._weights.take(np.ravel_multi_index(tuple((indices + 1) // 4), self._shape, mode="clip"), axis=0)
        return np.array([np.einsum("nka,na->kn", weights, camp.T.astype(np.float32, order="C")) for camp in camps])
