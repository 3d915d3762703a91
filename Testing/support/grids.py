"""Grids for geometric tests: each runs on RAS, LAS, LPS and an oblique, permuted, anisotropic one."""

import numpy as np
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib.core.grid import Grid

AXES = {
    "ras": np.eye(3),
    "las": np.diag([-1.0, 1, 1]),
    "lps": np.diag([-1.0, -1, 1]),
    "oblique": Rotation.from_euler("xyz", [12, -20, 8], degrees=True).as_matrix()[:, [2, 0, 1]] * [1.2, -0.9, 1.0],
}


def centred_grid(kind, shape=(20, 24, 22), spacing_mm=1.0, centre=(0.0, 0.0, 0.0)):
    index2world = np.eye(4)
    index2world[:3, :3] = AXES[kind] * spacing_mm
    index2world[:3, 3] = np.asarray(centre) - index2world[:3, :3] @ ((np.array(shape) - 1) / 2)
    return Grid(shape, index2world)


def world_points(grid):
    """The world position of every voxel, of shape (*grid.shape, 3)."""
    return grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))
