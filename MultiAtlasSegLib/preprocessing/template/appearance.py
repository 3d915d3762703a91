"""What a template looks like in a scan's contrast: a sum of maps, whose weights are fitted to the scan."""

import numpy as np

from MultiAtlasSegLib.preprocessing.template.model import Template

SHELL_MM = 7.0  # around an adult's brain lie fluid, then bone, and scalp only beyond this
OUTSIDE, BONE = slice(-2, None), -1  # among the maps
_RIM_MM = 3.0


def appearance_maps(template: Template) -> np.ndarray:
    """Return the shares of CSF, grey and white, the template's own image, and the shares of the rim and of bone.

    The rim lies next to the brain, and bone is all beyond it. The image adds what partial volume does to each class.
    """
    outside = np.clip(1 - template.brain, 0, 1)
    bone = np.clip(-template.signed_distance_mm / np.float32(_RIM_MM * template.size) - 0.5, 0, 1)
    return np.concatenate([template.priors, [template.image.voxels, outside * (1 - bone), outside * bone]])


def fit_weights(maps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the weights with which `maps` (count, n) best explain `values` (n)."""
    maps = maps.astype(np.float64)
    normal = np.einsum("an,bn->ab", maps, maps) + (1e-6 * len(values) + 1e-9) * np.eye(len(maps))
    return np.asarray(np.linalg.solve(normal, np.einsum("an,n->a", maps, values)), np.float32)


def weighted_sum(maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("a...,a->...", maps, weights))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    if first.size < 2:
        return 0.0
    first, second = first - first.mean(dtype=np.float64), second - second.mean(dtype=np.float64)
    return float((first * second).sum() / np.sqrt((first * first).sum() * (second * second).sum() + 1e-20))
