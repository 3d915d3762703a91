"""Shrinking a structure by a known share, with a smooth warp."""

import numpy as np
from scipy import fft, ndimage


def shrunk(scan, inside, share):
    """Return the scan with the voxels `inside` shrunk by about a share, and the share that they truly lost.

    The displacement is the gradient of a Poisson solution, so the surroundings move in and keep their volume.
    """
    spacing_mm = scan.grid.spacing_mm
    waves = np.meshgrid(*map(fft.fftfreq, inside.shape, spacing_mm / (2 * np.pi)), indexing="ij", sparse=True)
    squared = sum(wave**2 for wave in waves)
    squared[0, 0, 0] = np.inf
    potential = fft.fftn(inside * np.float32(3 * ((1 - share) ** (-1 / 3) - 1))) / squared
    places = np.indices(inside.shape, np.float32)
    for place, wave, step_mm in zip(places, waves, spacing_mm, strict=True):
        place -= fft.ifftn(1j * wave * potential).real / step_mm
    content = ndimage.map_coordinates(scan.voxels != 0, places, order=0)
    voxels = ndimage.map_coordinates(scan.voxels, places, order=3, mode="nearest").clip(scan.voxels.min()) * content
    left = ndimage.map_coordinates(inside.astype(np.float32), places, order=1).sum(dtype=np.float64)
    return scan.with_voxels(voxels), float(1 - left / inside.sum())
