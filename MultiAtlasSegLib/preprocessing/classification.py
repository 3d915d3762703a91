"""Tissue classes at the scan's own resolution, from the priors that a fit has deformed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.brain_fit import BrainFit
from MultiAtlasSegLib.preprocessing.tissues import fit_tissues, scaled_to_brain
from MultiAtlasSegLib.registration.warping import resample_scan

_FLOW_STEPS, _FLOW_STEP = 2, 0.05  # as long a flow as the 10 steps of 0.01 of Wang et al.


def classify_tissues(
    channels: Sequence[Scan], mask: LabelMap, fit: BrainFit, *, bias_degree: int, backend: Backend, progress: Progress
) -> tuple[LabelMap, list[Scan]]:
    """Return CSF, GREY or WHITE for each voxel of a mask, and each channel's bias. They cover the fit's box."""
    part = mask.cropped(fit.box)
    inside = part.voxels != 0
    images = [_flowed(scaled_to_brain(c.cropped(fit.box).voxels, inside)) for c in progress.part(0, 0.3).each(channels)]
    priors = np.stack([resample_scan(Scan(prior, fit.grid), part.grid, backend=backend).voxels for prior in fit.priors])
    model = fit_tissues(images, priors, inside, bias_degree=bias_degree, progress=progress)
    classes = np.zeros(part.grid.shape, np.uint8)
    classes[inside] = CSF + model.posteriors(images, priors, inside)[:, inside].argmax(axis=0)
    progress.update(1)
    return LabelMap(classes, part.grid), [Scan(model.bias(n, inside.shape), part.grid) for n in range(len(channels))]


def _flowed(voxels: np.ndarray) -> np.ndarray:
    """Lessen noise and keep edges, by curvature flow. Counted in voxels, it is stable at any voxel size."""
    flowed = sitk.CurvatureFlow(sitk.GetImageFromArray(voxels), _FLOW_STEP, _FLOW_STEPS)
    return np.asarray(np.maximum(sitk.GetArrayViewFromImage(flowed), 0), np.float32)
