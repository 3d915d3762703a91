"""Bias correction by N4, and tissue classes with their own bias field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding, Job, Subject
from MultiAtlasSegLib.pipeline.stages.preparation.channels import channels_of
from MultiAtlasSegLib.pipeline.stages.preparation.heads import FAILED_LIKENESS
from MultiAtlasSegLib.preprocessing.brain_fit import fit_brain
from MultiAtlasSegLib.preprocessing.classification import classify_tissues
from MultiAtlasSegLib.preprocessing.foreground import zero_level
from MultiAtlasSegLib.preprocessing.n4 import n4_bias
from MultiAtlasSegLib.preprocessing.outline import tissue_mask
from MultiAtlasSegLib.preprocessing.template import Template
from MultiAtlasSegLib.registration.warping import resample_scan


def n4_biases(subject: Subject, job: Job, progress: Progress) -> list[Scan]:
    """Return each channel's bias, judged within the mask, or within all tissue where there is none."""
    region = subject.mask.voxels != 0 if subject.mask else tissue_mask(subject.scan, job.backend)
    job.log.methods["bias_correction"] = "n4"
    channels = progress.each(channels_of(subject))
    return [n4_bias(channel, region, backend=job.backend, progress=progress) for channel in channels]


def log_tissues(
    subject: Subject, brain: LabelMap, template: Template, template_to_scan: np.ndarray, job: Job, progress: Progress
) -> list[Scan]:
    """Add the tissue classes of a stripped subject to the log. Return the biases of the channels that took part."""
    options, backend, channels = job.settings.tissues, job.backend, channels_of(subject)
    fit = fit_brain(
        channels,
        template,
        template_to_scan,
        mask=brain,
        passes=options.passes,
        bias_degree=options.bias_degree,
        backend=backend,
        progress=progress.part(0, 0.4),
    )
    if fit is None or fit.likeness < FAILED_LIKENESS:
        message = (
            "The scan does not match the template, so its tissue classes are wrong. Check that it is a whole brain."
        )
        job.log.findings.append(Finding("fail", "tissues-failed", message))
    if fit is None:
        return []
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
    job.log.details["tissues"] = {"channels": fit.channels, "likeness": round(fit.likeness, 4)}
    return [resample_scan(bias, subject.scan.grid, backend=backend) for bias in biases]


def log_corrected(raw: Scan, biases: Sequence[Scan], mask: LabelMap | None, job: Job) -> None:
    """Add the scan, in its own units, without all the biases that were found in it. They lie on the mask's grid."""
    if biases:
        voxels = resample_scan(raw, biases[0].grid, backend=job.backend).voxels
        zero = np.float32(zero_level(raw))  # the biases are factors on what lies above it
        voxels = zero + (voxels - zero) / np.prod([bias.voxels for bias in biases], axis=0)
        job.log.images["corrected"] = biases[0].with_voxels(voxels * (mask.voxels != 0) if mask else voxels)
