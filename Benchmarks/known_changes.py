"""Changes of a known size: a structure shrunk by a smooth warp, and a brain shrunk inside its skull."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from MultiAtlasSegLib.core.images import Scan


def shrunk(
    scan: Scan, structures: Sequence[np.ndarray], share: float, *, followed: Sequence[np.ndarray] = ()
) -> tuple[Scan, list[float]]:
    """Return the scan with some masks shrunk by about a share, and the share that each truly lost.

    The displacement is the gradient of a Poisson solution, so the surroundings move in and keep their volume.
    The losses of the `followed` masks, which only go with the warp, come after those of the `structures`.
    """
    inside, spacing_mm = np.logical_or.reduce(structures), scan.grid.spacing_mm
    waves = np.meshgrid(*map(fft.fftfreq, inside.shape, spacing_mm / (2 * np.pi)), indexing="ij", sparse=True)
    squared = waves[0] ** 2 + waves[1] ** 2 + waves[2] ** 2
    squared[0, 0, 0] = np.inf
    potential = fft.fftn(inside * np.float32(3 * ((1 - share) ** (-1 / 3) - 1))) / squared
    places = np.indices(inside.shape, np.float32)
    for place, wave, step_mm in zip(places, waves, spacing_mm, strict=True):
        place -= fft.ifftn(1j * wave * potential).real / step_mm
    content = ndimage.map_coordinates(scan.voxels != 0, places, order=0)
    voxels = ndimage.map_coordinates(scan.voxels, places, order=3, mode="nearest").clip(scan.voxels.min()) * content
    masks = [*structures, *followed]
    left = [ndimage.map_coordinates(mask.astype(np.float32), places, order=1).sum(dtype=float) for mask in masks]
    return scan.with_voxels(voxels), [1 - after / mask.sum() for after, mask in zip(left, masks, strict=True)]


def with_atrophy(scan: Scan, inside: np.ndarray, fluid: float, factor: float) -> Scan:
    """Return a head whose voxels `inside` have `factor` times their length, with `fluid` in the rest of their place."""
    centre, brain = np.argwhere(inside).mean(axis=0), np.where(inside, scan.voxels, fluid)
    brain = ndimage.affine_transform(brain, np.full(3, 1 / factor), centre - centre / factor, order=1, mode="nearest")
    return scan.with_voxels(np.where(inside, brain, scan.voxels))
