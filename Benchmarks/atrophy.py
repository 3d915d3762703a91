"""Simulated atrophy: a brain shrunk inside its skull."""

import numpy as np
from scipy import ndimage

from MultiAtlasSegLib.core.images import Scan


def shrunk(scan: Scan, inside: np.ndarray, fluid: float, factor: float) -> Scan:
    """Return a head whose voxels `inside` have `factor` times their length, with `fluid` in the rest of their place."""
    centre, brain = np.argwhere(inside).mean(axis=0), np.where(inside, scan.voxels, fluid)
    brain = ndimage.affine_transform(brain, np.full(3, 1 / factor), centre - centre / factor, order=1, mode="nearest")
    return scan.with_voxels(np.where(inside, brain, scan.voxels))
