"""T2-like and FLAIR-like scans and thick slices, simulated from a stripped T1 scan's intensities alone."""

from __future__ import annotations

import numpy as np

from MultiAtlasSegLib.core.images import Scan

# Brightness at each T1 intensity, both as shares of the brightest tissue: fluid, grey matter and white matter.
_T1_LEVELS = (0.0, 0.25, 0.66, 1.0, 1.3)
_CURVES = {"t2": (1.0, 1.0, 0.48, 0.33, 0.30), "flair": (0.08, 0.15, 1.0, 0.74, 0.70)}
_BIAS, _NOISE = 0.08, 0.03  # standard deviations: of the field's logarithm, and as a share of the mean brightness


def simulated(t1: Scan, contrast: str, *, seed: int = 0) -> Scan:
    """Return the scan in a `t2` or `flair` contrast, with a bias field that is no polynomial, and Rician noise."""
    random = np.random.default_rng(seed)
    inside = t1.voxels > 0
    counts, edges = np.histogram(t1.voxels[inside], 64, tuple(np.percentile(t1.voxels[inside], [60, 99.5])))
    white = edges[np.convolve(counts, np.ones(7), "same").argmax()]
    values = np.interp(t1.voxels[inside] / white, _T1_LEVELS, _CURVES[contrast])

    points_mm = np.argwhere(inside) * t1.grid.spacing_mm
    waves = sum(np.sin(points_mm @ random.normal(0, 0.015, 3) + random.uniform(0, 2 * np.pi)) for _ in range(4))
    values *= np.exp(_BIAS * (waves - np.mean(waves)) / np.std(waves))
    real, imaginary = random.normal(0, _NOISE * values.mean(), (2, len(values)))
    voxels = np.zeros(t1.grid.shape, np.float32)
    voxels[inside] = 1000 * np.hypot(values + real, imaginary)
    return t1.with_voxels(voxels)


def thick_slices(scan: Scan, count: int) -> Scan:
    """Return the scan with every `count` axial slices averaged into one."""
    scan = scan.canonical()
    voxels = np.pad(scan.voxels, [(0, 0), (0, 0), (0, -scan.grid.shape[2] % count)])
    return Scan(voxels.reshape(*voxels.shape[:2], -1, count).mean(axis=3), scan.grid.coarsened((1, 1, count)))
