"""Giving an atlas the contrast of a scan, by a curve from the one's intensities to the other's.

The curve is free at each knot, so it may rise, fall or do both, as from T1 to FLAIR. Its knots hang on the atlas's own
dark, middle and bright class, so one curve serves all atlases of a contrast, whatever their scanner.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian

KNOT_COUNT = 7
DARKEST = 1e-4  # content stays apart from the padding, which is 0

_BINS = 1024
_CLASS_ITERATIONS = 30
_DETAIL_SIGMAS = (0.6, 4.0)  # in voxels: finer than this is noise and misregistration, coarser is bias
_CURVATURE_COST = 0.0003  # as a share of the data's weight; it bridges knots that few voxels reach
_FEWEST_VOXELS = 200


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A curve's values at the knots, and how well the scan's detail correlates with the atlases' before and after.

    `detail_correlation` is that between the atlases' detail before and after: 1 where the curve changes nothing.
    """

    curve: np.ndarray
    plain_correlation: float
    correlation: float
    detail_correlation: float


def intensity_knots(image: Scan) -> np.ndarray:
    """Return rising intensities: 0, the means of three classes with a knot between each two, and one beyond them."""
    sample = image.voxels[::2, ::2, ::2]
    counts = np.bincount(_bins(sample[sample > 0]), minlength=_BINS) + 1e-6
    levels = np.arange(_BINS) / (_BINS - 1)
    means = np.interp([0, 1, 2], [0, 2], np.interp([0.02, 0.9], counts.cumsum() / counts.sum(), levels))
    for _ in range(_CLASS_ITERATIONS):
        classes = np.searchsorted((means[1:] + means[:-1]) / 2, levels)
        means = (np.bincount(classes, counts * levels, 3) + 1e-9 * means) / (np.bincount(classes, counts, 3) + 1e-9)
    dark, middle, bright = means
    knots = [0, dark, (dark + middle) / 2, middle, (middle + bright) / 2, bright, (3 * bright - middle) / 2]
    return np.asarray(knots + 1e-6 * np.arange(KNOT_COUNT))


def synthesized(image: Scan, curve: np.ndarray) -> Scan:
    """Map intensities from 0 to 1 through a curve. The padding stays 0."""
    table = np.interp(np.arange(_BINS) / (_BINS - 1), intensity_knots(image), curve).clip(DARKEST, 1).astype(np.float32)
    return image.with_voxels(table.take(_bins(image.voxels)) * (image.voxels > 0))


def fit_curve(
    scan: np.ndarray, atlases: Sequence[np.ndarray], knots: Sequence[np.ndarray], *, backend: Backend
) -> CurveFit:
    """Find the curve that best predicts a scan from registered atlases. Without overlap, nothing correlates.

    Only the inside counts: the outline of a stripped scan is bright on dark in every contrast.
    """
    plain = np.mean(knots, axis=0)
    inside = box_mean(np.logical_and.reduce([image > DARKEST / 2 for image in (scan, *atlases)]), 1, backend) > 0.99
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return CurveFit(plain, 0.0, 0.0, 1.0)
    coverages = [gaussian(inside, sigma, backend)[inside] for sigma in _DETAIL_SIGMAS]

    def detail(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(scan.shape, np.float32)
        volume[inside] = values
        fine, coarse = (gaussian(volume, sigma, backend)[inside] for sigma in _DETAIL_SIGMAS)
        return np.asarray(fine / coverages[0] - coarse / coverages[1], np.float64)

    steps = np.arange(KNOT_COUNT, dtype=np.float32)
    places = [
        np.interp(image[inside], own, steps).astype(np.float32) for image, own in zip(atlases, knots, strict=True)
    ]
    shares = np.array(
        [np.mean([np.maximum(1 - np.abs(place - step), 0) for place in places], axis=0) for step in steps]
    )
    rows = np.array([detail(values) for values in (*shares, scan[inside])])
    moments = np.einsum("an,bn->ab", rows, rows)
    gram, cross, energy = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1] + 1e-12
    bends = np.diff(np.eye(KNOT_COUNT), 2, axis=0)
    penalty = (gram.trace() + 1e-6) * (_CURVATURE_COST * bends.T @ bends + 1e-6 * np.eye(KNOT_COUNT))
    curve = np.linalg.solve(gram + penalty, cross)

    def norm(values: np.ndarray) -> float:
        return float(np.sqrt(max(values @ gram @ values, 1e-12)))

    correlation, plain_correlation = (float(c @ cross / norm(c) / np.sqrt(energy)) for c in (curve, plain))
    detail_correlation = float(curve @ gram @ plain / norm(curve) / norm(plain))
    curve /= max(correlation, 0.3)  # regression flattens a curve by this factor
    curve += scan[inside].mean(dtype=np.float64) - curve @ shares.mean(axis=1, dtype=np.float64)
    return CurveFit(curve, plain_correlation, correlation, detail_correlation)


def _bins(values: np.ndarray) -> np.ndarray:
    return np.asarray((values.clip(0, 1) * np.float32(_BINS - 1) + np.float32(0.5)).astype(np.uint16))
