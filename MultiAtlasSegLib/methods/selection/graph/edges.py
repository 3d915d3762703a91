"""What an edge of the atlas graph measures: how unlike two images stay, and how far one had to deform (Wang et al.)."""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.histograms import matched_histogram
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend


def edge_sums(
    fixed: Scan, moving: Scan, labels: LabelMap, fixed_to_atlas: Transform, *, code_count: int, backend: Backend
) -> np.ndarray:
    """Return, by the atlas's code, the voxel count, the summed squared difference and the summed harmonic energy.

    `moving` and `labels` are the atlas's, at the resolution of `fixed`. The sums, of shape (3, codes), run over the
    voxels at which either has content. Kept by code, they serve for any choice of structures.
    """
    warped = warp_scan(moving, fixed.grid, fixed_to_atlas, backend=backend, extend=True).voxels
    shared, content = (warped > 0) & (fixed.voxels > 0), (warped > 0) | (fixed.voxels > 0)
    difference = matched_histogram(warped, warped[shared], fixed.voxels[shared]) - fixed.voxels
    energy = np.zeros_like(difference)
    if (field := fixed_to_atlas.displacement) is not None:
        frobenius = np.sqrt(np.square(field.gradient()).sum(axis=(0, 1)))
        energy = warp_scan(Scan(frobenius, field.grid), fixed.grid, backend=backend, extend=True).voxels
    codes = warp_labels(labels, fixed.grid, fixed_to_atlas, backend=backend).voxels[content]
    return np.stack(
        [np.bincount(codes, part, code_count) for part in (None, difference[content] ** 2, energy[content])]
    )


def edge_terms(sums: np.ndarray, codes: Sequence[int] = ()) -> np.ndarray:
    """Return the mean squared difference and the harmonic energy over some codes, or all. NaN where none occurs."""
    count, *totals = (sums[:, list(codes)] if codes else sums).sum(axis=1)
    return np.array(totals) / count if count else np.full(2, np.nan)
