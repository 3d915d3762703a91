"""Shifting a fusion's boundaries by what the registration left over.

A deformation stops short of the scan's anatomy, so the atlases' votes lean to their own shapes. Where the scan is
brighter than the atlases' mean, the brighter of two labels gains; where it is darker, the darker one.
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
_NOISE_VARIANCE = 1e-3
_MOST_LOG_ODDS = 3.0


def follow_residuals(
    fused: Fused, scan: Scan, atlases: Sequence[WarpedAtlas], *, weight: float, backend: Backend
) -> Fused:
    """Add a log likelihood ratio to the log odds of each contested voxel's two labels, which keep their total share.

    Args:
        fused: The fusion of `atlases`.
        scan: With intensities from 0 to 1, in the atlases' contrast.
        atlases: Warped to the scan's grid.
        weight: Of the ratio, which is residual x difference of the labels' mean intensities / their variance.
    """
    voxels = np.flatnonzero(fused.runner_up_share > _LEAST_SHARE)
    if not weight or not voxels.size:
        return fused
    first, second = fused.labels.ravel()[voxels], fused.runner_up.ravel()[voxels]
    own, rival = fused.confidence.ravel()[voxels], fused.runner_up_share.ravel()[voxels]
    means, variances = _intensities(fused, scan, int(max(fused.labels.max(), second.max())) + 1)
    residuals = scan.voxels.ravel()[voxels] - expected_image(fused, scan, atlases, backend).ravel()[voxels]
    evidence = (
        residuals * (means[second] - means[first]) / ((variances[first] + variances[second]) / 2 + _NOISE_VARIANCE)
    )
    favoured = rival * np.exp(np.clip(weight * np.nan_to_num(evidence), -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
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


def _intensities(fused: Fused, scan: Scan, code_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each code's mean and variance; NaN if it wins nowhere. The background counts only near labels."""
    voxels = np.flatnonzero((fused.labels != 0) | (fused.runner_up != 0))
    codes, values = fused.labels.ravel()[voxels].astype(np.intp), scan.voxels.ravel()[voxels]
    weights = np.square(np.square(fused.confidence.ravel()[voxels]))
    totals = np.bincount(codes, weights, code_count)
    totals[totals == 0] = np.nan
    means, squares = (np.bincount(codes, weights * each, code_count) / totals for each in (values, values * values))
    return means.astype(np.float32), (squares - means**2).astype(np.float32)
