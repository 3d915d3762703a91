"""Each label's share of the vote, and its intensity, over a wider neighbourhood than a patch."""

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input

_SIGMAS_CELLS = (0.8, 2.2)  # a cell is two voxels wide
_MARGIN_CELLS = 5


def label_context(
    image: np.ndarray, fused: Fused, voxels: np.ndarray, codes: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed share of each of `codes` at the flat positions `voxels`, and its mean intensity there.

    Both have one row for each width of smoothing. Each label is smoothed in its own box, at half the resolution.
    """
    shares, means = np.zeros((2, len(_SIGMAS_CELLS), len(voxels)), np.float32)
    indices = np.stack(np.unravel_index(voxels, image.shape)).astype(np.float32)
    order = np.argsort(codes, kind="stable")
    present, starts = np.unique(codes[order], return_index=True)

    def measure(task: tuple[int, np.ndarray]) -> None:
        code, rows = task
        places = indices[:, rows]
        low = np.maximum(places.min(axis=1).astype(int) // 2 - _MARGIN_CELLS, 0) * 2
        high = (places.max(axis=1).astype(int) // 2 + _MARGIN_CELLS + 1) * 2
        box = tuple(map(slice, low, high))
        share = fused.confidence[box] * (fused.labels[box] == code)
        share += fused.runner_up_share[box] * (fused.runner_up[box] == code)
        pooled = _halved(share), _halved(share * image[box])
        cells = kernel_input((places - low[:, None] - 0.5) / 2)
        for level, sigma in enumerate(_SIGMAS_CELLS):
            amount, total = (backend.kernel(sample_linear)(gaussian(v, sigma, backend), cells, True) for v in pooled)
            shares[level, rows] = amount
            means[level, rows] = (total + 1e-3 * image.ravel()[voxels[rows]]) / (amount + 1e-3)

    backend.map(measure, list(zip(present.tolist(), np.split(order, starts[1:]), strict=False)))
    return shares, means


def _halved(volume: np.ndarray) -> np.ndarray:
    """Return the means of cells of 2 x 2 x 2 voxels. An odd axis has its last plane repeated."""
    if any(size % 2 for size in volume.shape):
        volume = np.pad(volume, [(0, size % 2) for size in volume.shape], mode="edge")
    volume = volume[::2] + volume[1::2]
    volume = volume[:, ::2] + volume[:, 1::2]
    return np.asarray((volume[:, :, ::2] + volume[:, :, 1::2]) / 8)
