"""An atlas's image as a patient's or another scanner's might look, with the anatomy, and so the labels, unchanged.

Atlases are mostly young, healthy and well imaged. A corrector that has seen only those follows every edge, also a
lesion's, and does not know how a fusion errs where the contrast is weak.
"""

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.preprocessing.contrast.synthesis import DARKEST, intensity_knots

# Lengths are in voxels, and intensities run from 0 to 1. A pair is the range of a random value.
_BLOTCH_SIGMAS = (4.0, 1.8)
_BLOTCH_THRESHOLD = (0.4, 1.2)  # in standard deviations of the random field
_DEPTH_SIGMA = 2.5
_CONTRAST_LOSS = (0.15, 0.55)  # of the step from the middle class to the bright one
_BLUR_SIGMA = 0.6
_BIAS_SIGMA, _BIAS = 12.0, 0.04
_MOST_NOISE = 0.015


def augmented(scan: Scan, seed: int) -> Scan:
    """Give a normalised scan blotches, less contrast, blur, bias and noise. Its padding stays."""
    random, inside = np.random.default_rng(seed), scan.voxels > 0
    dark, middle, bright = intensity_knots(scan)[1::2].tolist()
    voxels = _with_blotches(scan.voxels, middle, bright, random)

    faded = middle + random.uniform(*_CONTRAST_LOSS) * (bright - middle)
    curve = [0, dark * random.uniform(0.6, 1), faded, bright, bright + (1 - bright) * random.uniform(0.7, 1)]
    voxels = np.interp(voxels, [0, dark, middle, bright, 1], curve).astype(np.float32)

    blurred = _smooth(voxels, _BLUR_SIGMA) / np.maximum(_smooth(inside, _BLUR_SIGMA), 1e-3)
    voxels += random.uniform() * (blurred - voxels)
    voxels *= np.exp(_BIAS * _random_field(voxels.shape, _BIAS_SIGMA, random))
    voxels += random.uniform(0, _MOST_NOISE) * random.standard_normal(voxels.shape, np.float32)
    return normalized(scan.with_voxels(np.maximum(voxels, DARKEST) * inside))


def _with_blotches(voxels: np.ndarray, middle: float, bright: float, random: np.random.Generator) -> np.ndarray:
    """Fade random patches deep in the bright class to the middle one, as white matter lesions do on T1."""
    deep = np.clip((_smooth(voxels > (middle + bright) / 2, _DEPTH_SIGMA) - 0.45) / 0.3, 0, 1)
    coarse, fine = (_random_field(voxels.shape, sigma, random) for sigma in _BLOTCH_SIGMAS)
    blotches = np.clip((0.8 * coarse + 0.6 * fine - random.uniform(*_BLOTCH_THRESHOLD)) / 0.8, 0, 1) * deep
    return np.asarray(voxels - blotches * random.uniform(0.8, 1.2) * np.maximum(voxels - middle, 0))


def _random_field(shape: tuple[int, ...], sigma: float, random: np.random.Generator) -> np.ndarray:
    """Return smooth noise with mean 0 and standard deviation 1."""
    from scipy import ndimage

    field = ndimage.gaussian_filter(random.standard_normal(shape, np.float32), sigma, mode="wrap", truncate=3)
    return np.asarray((field - field.mean()) / (field.std() + 1e-12))


def _smooth(volume: np.ndarray, sigma: float) -> np.ndarray:
    from scipy import ndimage

    return np.asarray(ndimage.gaussian_filter(volume.astype(np.float32), sigma, mode="nearest", truncate=3))
