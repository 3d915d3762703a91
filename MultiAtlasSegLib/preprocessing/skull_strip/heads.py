"""Stripping a head, and saying where that failed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.context import Brain, Finding, Job, Subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.morphology import largest_component
from MultiAtlasSegLib.imaging.rigid import nearest_rigid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.brain_mask import mask_from_depth, smooth_envelope
from MultiAtlasSegLib.preprocessing.channels import channels_of, within
from MultiAtlasSegLib.preprocessing.options import TissueOptions
from MultiAtlasSegLib.preprocessing.template.model import Template
from MultiAtlasSegLib.preprocessing.template.search import find_brain
from MultiAtlasSegLib.preprocessing.tissues.brain_fit import (
    DOUBTFUL_CORRELATION,
    FAILED_CORRELATION,
    BrainFit,
    fit_brain,
)

_BRIDGE_MM = 3.5  # the radius below which a bridge to the scalp is cut, in an adult


@dataclass(frozen=True, eq=False)
class Stripping:
    """The brain, which is None where none was found, and the fit that gave it."""

    brain: Brain | None
    template_to_scan: np.ndarray
    template_correlation: float


def strip_head(channels: Sequence[Scan], template: Template, job: Job, progress: Progress) -> Stripping:
    """Find the brain's surface in a head whose intensities run from 0 to 1."""
    options = job.settings.options(TissueOptions)
    template_to_scan = find_brain(channels[0], template, backend=job.backend, progress=progress)
    progress.update(0.5)
    fit = fit_brain(
        channels, template, template_to_scan, options, backend=job.backend, progress=progress.part(0.5, 0.9)
    )
    depth = None if fit is None else brain_depth(fit, backend=job.backend)
    progress.update(1)
    if fit is None or depth is None or not depth.voxels.max() > 0:
        return Stripping(None, template_to_scan, 0.0)
    expected = LabelMap(template.brain > 0.5, Grid(template.grid.shape, template_to_scan @ template.grid.index2world))
    brain = Brain(depth, expected, _ventricles_mm(fit, depth))
    return Stripping(brain, template_to_scan, fit.template_correlation)


def _ventricles_mm(fit: BrainFit, depth: Scan) -> np.ndarray:
    """Return the points deep in the brain where the template and the intensities agree best on fluid."""
    fluid = fit.priors[0] * fit.posteriors[0] * (depth.voxels > 0.9 * depth.voxels.max())
    return fit.grid.to_world(np.argwhere((fluid >= 0.8 * fluid.max()) & (fluid > 0)))


def strip_subject(subject: Subject, template: Template, job: Job, progress: Progress) -> tuple[Subject, np.ndarray]:
    """Return a normalised subject within its brain, if one is found, and the affine `template_to_scan`."""
    progress.note("Stripping the scan's skull.")
    stripping = strip_head(channels_of(subject), template, job, progress)
    job.log.details["skull_stripping"] = {"likeness": round(stripping.template_correlation, 4)}
    job.log.findings += _findings(stripping)
    if stripping.brain is not None:
        job.log.methods["skull_stripping"] = "tissue-classes"
        subject = within(subject, mask_from_depth(stripping.brain.depth, subject.scan.grid, backend=job.backend))
        subject = replace(subject, rotation=nearest_rigid(stripping.template_to_scan, template.grid.centre)[:3, :3].T)
    if stripping.template_correlation >= FAILED_CORRELATION:
        subject = replace(subject, brain=stripping.brain)
    return subject, stripping.template_to_scan


def _findings(stripping: Stripping) -> list[Finding]:
    advice = (
        "Check that the scan shows a whole head that the template suits, and that its header has the right "
        "orientation and voxel size. Or give a mask of your own with --mask."
    )
    if stripping.brain is None:
        return [Finding("fail", "stripping-failed", f"Skull stripping found no brain. {advice}")]
    advice = f"Look at brain_mask.nii.gz. {advice}"
    evidence = (
        f"what it kept matches the template's anatomy with a correlation of only {stripping.template_correlation:.2f}"
    )
    if stripping.template_correlation < FAILED_CORRELATION:
        return [Finding("fail", "stripping-failed", f"Skull stripping failed: {evidence}. {advice}")]
    if stripping.template_correlation < DOUBTFUL_CORRELATION:
        return [Finding("warn", "stripping-doubtful", f"Skull stripping may be wrong: {evidence}. {advice}")]
    return []


def brain_depth(fit: BrainFit, *, backend: Backend) -> Scan:
    """Return the depth below the surface of the three tissues, taken as one smooth body without holes."""
    body = largest_component(fit.posteriors.sum(axis=0) > 0.5, fit.grid, _BRIDGE_MM * fit.size)
    return smooth_envelope(body, fit.grid, fit.size, backend)
