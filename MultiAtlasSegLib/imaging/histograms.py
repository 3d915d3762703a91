"""Histogram matching, for methods that subtract one image from another."""

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean

_RANK_BINS = 1024
_QUANTILES = np.linspace(0.01, 0.99, 25)
_SAMPLE_VOXELS = 100_000
_FEWEST_VOXELS = 50
_TABLE_SIZE = 4096


def matched_histogram(voxels: np.ndarray, sample: np.ndarray, reference_sample: np.ndarray) -> np.ndarray:
    """Apply the rising, piecewise linear map that gives `sample` the quantiles of `reference_sample`.

    Intensities run from 0 to 1, and both ends stay where they are. With too small a sample, nothing is changed.
    """
    if min(sample.size, reference_sample.size) < _FEWEST_VOXELS:
        return voxels
    own, wanted = (np.quantile(values, _QUANTILES) for values in (sample, reference_sample))
    knots, ties = np.unique(own, return_inverse=True)
    values = np.bincount(ties, wanted) / np.bincount(ties)
    inside = (knots > 0) & (knots < 1)
    table = np.interp(np.linspace(0, 1, _TABLE_SIZE), [0, *knots[inside], 1], [0, *values[inside], 1])
    entries = (np.clip(voxels, 0, 1) * np.float32(_TABLE_SIZE - 1) + np.float32(0.5)).astype(np.uint16)
    return np.asarray(table.astype(np.float32)[entries])


def matched_to_scan(atlas: Scan, scan: Scan, scan_to_atlas: Transform, *, backend: Backend) -> Scan:
    """Return an atlas, on its own grid, with the scan's histogram. Intensities run from 0 to 1, with 0 for nothing.

    The histograms are taken where both have content once aligned, so the scan may show only a part of the atlas.
    """
    stride = max(1, int((scan.grid.size / _SAMPLE_VOXELS) ** (1 / 3))) | 1  # odd, so that centres fall on voxels
    grid = scan.grid.coarsened(stride)
    reference = warp_scan(scan, grid, backend=backend).voxels
    sample = warp_scan(atlas, grid, scan_to_atlas, backend=backend).voxels
    shared = (reference > 0) & (sample > 0)
    return atlas.with_voxels(matched_histogram(atlas.voxels, sample[shared], reference[shared]))


def equalized(scan: Scan, backend: Backend) -> Scan:
    """Replace intensities from 0 to 1 by their ranks, so that a little bright fat cannot dominate a correlation.

    Padding stays 0. Zeros among the content, as in air at the noise floor, become content.
    """
    content = scan.voxels > 0
    content |= box_mean(box_mean(content, 2, backend) > 0.1, 2, backend) > 0.999
    bins = (scan.voxels * np.float32(_RANK_BINS - 1)).astype(np.uint16)
    counts = np.bincount(bins[::2, ::2][content[::2, ::2]], minlength=_RANK_BINS) + 1e-3
    ranks = np.maximum((np.cumsum(counts) - counts / 2) / counts.sum(), 1e-4).astype(np.float32)
    return scan.with_voxels(ranks[bins] * content)
