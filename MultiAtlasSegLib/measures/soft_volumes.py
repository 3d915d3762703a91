"""Volumes from label probabilities."""

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.grid import Grid


def soft_volumes_mm3(fused: Fused, grid: Grid, code_count: int, counted: np.ndarray | None = None) -> np.ndarray:
    """Return each code's volume, with every voxel divided between its two likeliest labels.

    `counted` is the share of each voxel that counts. Default: all of it.
    """
    whole = None if counted is None else counted.ravel()
    voxels = np.bincount(fused.labels.ravel(), whole, code_count).astype(np.float64)
    contested = np.flatnonzero(fused.runner_up_share)
    first, second = fused.confidence.ravel()[contested], fused.runner_up_share.ravel()[contested]
    ceded = second / (first + second) * (1 if whole is None else whole[contested])
    voxels += np.bincount(fused.runner_up.ravel()[contested], ceded, code_count)
    voxels -= np.bincount(fused.labels.ravel()[contested], ceded, code_count)
    return np.asarray(voxels * grid.voxel_volume_mm3)
