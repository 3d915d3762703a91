"""Shifting a fusion's boundaries by what the registration left over.

A deformation stops short of the scan's anatomy, so the atlases' votes lean to their own shapes. Where the scan is
brighter than the atlases' mean, the brighter of two labels gains; where it is darker, the darker one. The warped
atlases themselves show how much a voxel's intensity says about each boundary: much where it is an edge, nothing where
it is drawn by convention.
"""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

_LEAST_SHARE = 0.02
_SETTLED_SHARE = 0.05  # a voxel whose runner-up has less lies inside a structure
_GAIN_SIGMA_VOXELS, _GAIN_STEP_VOXELS = 7.0, 2
_GLOBAL_GAIN_WEIGHT = 0.01  # beside the best supported local gain's
_MOST_SAMPLES = 250_000
_CONTRAST_RIDGE = 50.0  # in atlases' voxels: a boundary that is seen in few has little contrast
_NOISE_VARIANCE = 2e-4
_MOST_LOG_ODDS = 3.0


def follow_residuals(
    fused: Fused, scan: Scan, atlases: Sequence[WarpedAtlas], *, weight: float, backend: Backend
) -> Fused:
    """Add a log likelihood ratio to the log odds of each contested voxel's two labels, which keep their total share.

    Args:
        fused: The fusion of `atlases`.
        scan: With intensities from 0 to 1, in the atlases' contrast.
        atlases: Warped to the scan's grid.
        weight: Of the ratio, which is the residual times the slope of the two labels' linear discriminant.
    """
    voxels = np.flatnonzero(fused.runner_up_share > _LEAST_SHARE)
    if not weight or not voxels.size:
        return fused
    first, second = fused.labels.ravel()[voxels], fused.runner_up.ravel()[voxels]
    own, rival = fused.confidence.ravel()[voxels], fused.runner_up_share.ravel()[voxels]
    residuals = scan.voxels.ravel()[voxels] - expected_image(fused, scan, atlases, backend).ravel()[voxels]
    evidence = residuals * _discriminants(voxels, first, second, atlases, float(np.mean(np.square(residuals))))
    favoured = rival * np.exp(np.clip(weight * evidence, -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
    return fused.decided(voxels, np.stack([own, favoured]))


def expected_image(fused: Fused, scan: Scan, atlases: Sequence[WarpedAtlas], backend: Backend) -> np.ndarray:
    """Return the mean of the warped atlases, at the scan's local brightness.

    Brightness is compared inside structures alone. Along boundaries, a thinner bright structure would pass for a
    darker scan, and its loss of volume would be explained away.
    """
    mean = np.zeros(scan.grid.shape, np.float32)
    for atlas in atlases:
        mean += atlas.image.voxels
    mean /= len(atlases)
    lattice = (slice(None, None, _GAIN_STEP_VOXELS),) * 3
    own, theirs, spacing_mm = scan.voxels[lattice], mean[lattice], scan.grid.spacing_mm
    weights = theirs * ((fused.runner_up_share[lattice] < _SETTLED_SHARE) & (own > 0))
    sigma = _GAIN_SIGMA_VOXELS / _GAIN_STEP_VOXELS * spacing_mm.min() / spacing_mm
    own, theirs = (gaussian(image * weights, sigma, backend) for image in (own, theirs))
    if not theirs.any():
        return mean
    prior = _GLOBAL_GAIN_WEIGHT * theirs.max()
    gain = (own + prior * own.sum() / theirs.sum()) / (theirs + prior)
    for axis, size in enumerate(mean.shape):
        gain = gain.take(np.arange(size) // _GAIN_STEP_VOXELS, axis)
    mean *= gain
    return mean


def _discriminants(
    voxels: np.ndarray, first: np.ndarray, second: np.ndarray, atlases: Sequence[WarpedAtlas], scan_variance: float
) -> np.ndarray:
    """Return, for each voxel, the log odds for its second label that one unit of intensity gives.

    That is contrast / variance. The contrast is between the atlases that vote for either label at one and the same
    voxel, and both are pooled over the pair's boundary. A scan that is noisier than the atlases is trusted less.
    """
    low, high = np.minimum(first, second), np.maximum(first, second)
    keys, sample = low.astype(np.uint32) << 16 | high, slice(None, None, -(-len(voxels) // _MOST_SAMPLES))
    pairs, members = np.unique(keys[sample], return_inverse=True)
    sampled, codes = voxels[sample].copy(), np.stack([low[sample], high[sample]])
    counts, sums, squares = np.zeros((3, *codes.shape), np.float32)
    for atlas in atlases:
        votes, values = atlas.labels.voxels.take(sampled) == codes, atlas.image.voxels.take(sampled)
        counts += votes
        sums += votes * values
        squares += votes * np.square(values)

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.bincount(members, values, len(pairs))

    voters = np.maximum(counts.sum(axis=0), 1)
    balance = pooled(counts[0] * counts[1] / voters)
    contrast = pooled((sums[1] * counts[0] - sums[0] * counts[1]) / voters) / (balance + _CONTRAST_RIDGE)
    scatter, freedom = pooled(squares.sum(axis=0) - np.square(sums.sum(axis=0)) / voters), pooled(voters - 1)
    variance = (scatter - balance * contrast**2) / np.maximum(freedom, 1) + _NOISE_VARIANCE
    noisier = max(1, scan_variance / (scatter.sum() / max(freedom.sum(), 1) + _NOISE_VARIANCE))
    slopes = (contrast / (variance * noisier)).astype(np.float32)
    places = np.searchsorted(pairs, keys).clip(max=len(pairs) - 1)
    return np.asarray(np.where(first < second, slopes[places], -slopes[places]) * (pairs[places] == keys))
