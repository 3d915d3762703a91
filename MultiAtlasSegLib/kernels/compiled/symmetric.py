"""Twins of `reference.symmetric`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled import vectors as v
from MultiAtlasSegLib.kernels.compiled.correlation import warp_spans
from MultiAtlasSegLib.kernels.compiled.jit import loop
from MultiAtlasSegLib.kernels.compiled.vectors import LANES
from MultiAtlasSegLib.kernels.reference.symmetric import FLAT
from MultiAtlasSegLib.kernels.windows import WARPED, clear_padding


def warp_by_control_grid(packed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    nx, ny, nz = (2 * size - 1 for size in positions.shape[1:])
    warped, spans = np.empty((nx, ny, nz), np.float32), np.zeros((nx, ny, 3, 2), np.int32)
    spans[:, :, WARPED, 1] = nz
    warp_spans(packed, positions, spans, warped)
    return warped


def window_scale(mean: np.ndarray, square: np.ndarray, noise: float) -> None:
    _to_scale(mean, square, float(noise))
    clear_padding(square)


@loop
def _to_scale(mean: np.ndarray, square: np.ndarray, noise: float) -> None:
    for n in range(0, mean.size, LANES):
        means = v.load_within(mean, n)
        variance = v.at_least(v.load_within(square, n) - means * means, 0)
        v.store_within(square, n, v.where(variance > FLAT * noise, 1 / v.sqrt(variance + noise), 0))
