"""What turns a moving image into the fixed one of `correlation_force`, for a registration in which both move."""

import numpy as np

from MultiAtlasSegLib.kernels.reference.correlation import LEVELS
from MultiAtlasSegLib.kernels.reference.sampling import sample_lattice, sample_linear
from MultiAtlasSegLib.kernels.windows import clear_padding

FLAT = 1e-3  # a window with less than this share of the noise's variance is padding, and exerts no force


def warp_by_control_grid(packed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Sample an image from `pack_corners` at `positions` (3, *control.shape), and halfway between them."""
    volume = (packed[:, :, :-1] & 255).astype(np.float32) * np.float32(1 / LEVELS)
    lines = [np.arange(2 * size - 1, dtype=np.float32) / 2 for size in positions.shape[1:]]
    points = np.stack([sample_lattice(part, *lines) for part in positions])
    return sample_linear(volume, points.reshape(3, -1), True).reshape(points.shape[1:])


def window_scale(mean: np.ndarray, square: np.ndarray, noise: float) -> None:
    """Turn `square`, the windows' mean squares, into `correlation_force`'s `fixed_scale`, in place."""
    variance = np.maximum(square - mean * mean, 0)
    np.divide(variance > np.float32(FLAT * noise), np.sqrt(variance + np.float32(noise)), out=square)
    clear_padding(square)
