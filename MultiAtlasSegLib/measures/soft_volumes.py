"""Label probabilities, and the volumes that they add up to. Each voxel is divided between its two likeliest labels."""

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.grid import Box, Grid


def soft_volumes_mm3(fused: Fused, grid: Grid, code_count: int, counted: np.ndarray | None = None) -> np.ndarray:
    """Return each code's volume. `counted` is the share of each voxel that counts. Default: all of it."""
    whole = None if counted is None else counted.ravel()
    voxels = np.bincount(fused.labels.ravel(), whole, code_count).astype(np.float64)
    contested = np.flatnonzero(fused.runner_up_share)
    ceded = _ceded(fused.confidence.ravel()[contested], fused.runner_up_share.ravel()[contested])
    ceded *= 1 if whole is None else whole[contested]
    voxels += np.bincount(fused.runner_up.ravel()[contested], ceded, code_count)
    voxels -= np.bincount(fused.labels.ravel()[contested], ceded, code_count)
    return np.asarray(voxels * grid.voxel_volume_mm3)


def probability_of(fused: Fused, code: int, box: Box) -> np.ndarray:
    """Return one code's probability in a box of the fusion's grid."""
    ceded = _ceded(fused.confidence[box], fused.runner_up_share[box])
    return np.asarray((fused.labels[box] == code) * (1 - ceded) + (fused.runner_up[box] == code) * ceded)


def _ceded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the part of a voxel that goes to the runner-up, from its share of the vote and the winner's.

    Shares are squared: votes scatter more than their outcome errs, and the scatter leans to the atlases' own sizes.
    """
    return np.asarray(second * second / np.maximum(first * first + second * second, np.float32(1e-9)))
