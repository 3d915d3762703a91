"""Tissue classes at the scan's own resolution, from the priors that a fit has deformed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.context import Finding, Job, Subject
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.channels import channels_of
from MultiAtlasSegLib.preprocessing.options import TissueOptions
from MultiAtlasSegLib.preprocessing.template.model import Template
from MultiAtlasSegLib.preprocessing.tissues.brain_fit import FAILED_CORRELATION, BrainFit, fit_brain
from MultiAtlasSegLib.preprocessing.tissues.em import fit_tissues, scaled_to_brain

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
    import SimpleITK as sitk

    flowed = sitk.CurvatureFlow(sitk.GetImageFromArray(voxels), _FLOW_STEP, _FLOW_STEPS)
    return np.asarray(np.maximum(sitk.GetArrayViewFromImage(flowed), 0), np.float32)


def classify_subject(
    subject: Subject, brain: LabelMap, template: Template, template_to_scan: np.ndarray, job: Job, progress: Progress
) -> tuple[Subject, list[Scan]]:
    """Return a stripped subject with its tissue classes, and the biases of the channels that took part."""
    options, backend, channels = job.settings.options(TissueOptions), job.backend, channels_of(subject)
    fit = fit_brain(
        channels, template, template_to_scan, options, mask=brain, backend=backend, progress=progress.part(0, 0.4)
    )
    if fit is None or fit.template_correlation < FAILED_CORRELATION:
        outcome = "it has no tissue classes" if fit is None else "its tissue classes are wrong"
        message = (
            f"The scan does not match the template, so {outcome}. Check that it is a whole brain, and that the "
            "template suits its species and age (preparation.template)."
        )
        job.log.findings.append(Finding("fail", "tissues-failed", message))
    if fit is None:
        return subject, []
    if fit.channels < len(channels):
        progress.warn("the second channel does not cover the whole brain, so the tissue classes do not use it.")
    tissues, biases = classify_tissues(
        channels[: fit.channels],
        brain,
        fit,
        bias_degree=options.bias_degree,
        backend=backend,
        progress=progress.part(0.4, 1),
    )
    job.log.methods["tissues"], job.log.images["tissues"] = "em", tissues
    job.log.details["tissues"] = {"channels": fit.channels, "likeness": round(fit.template_correlation, 4)}
    return replace(subject, tissues=tissues), [
        resample_scan(bias, subject.scan.grid, backend=backend) for bias in biases
    ]
