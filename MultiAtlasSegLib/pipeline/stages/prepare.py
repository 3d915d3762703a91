"""Skull stripping, bias correction, tissue classes and the common space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding, Job, Subject
from MultiAtlasSegLib.pipeline.stages.preparation.common_space import log_common_transform, to_common_space
from MultiAtlasSegLib.pipeline.stages.preparation.heads import FAILED_LIKENESS, strip_head, stripping_findings
from MultiAtlasSegLib.pipeline.stages.preparation.outlines import LibraryOutlines
from MultiAtlasSegLib.pipeline.stages.preparation.skulls import find_template, sides_to_strip, strip_atlases
from MultiAtlasSegLib.pipeline.stages.preparation.tissue_volumes import log_tissue_volumes
from MultiAtlasSegLib.pipeline.stages.working_grid import cropped_subject
from MultiAtlasSegLib.preprocessing.brain_fit import fit_brain
from MultiAtlasSegLib.preprocessing.brain_search import find_brain
from MultiAtlasSegLib.preprocessing.classification import classify_tissues
from MultiAtlasSegLib.preprocessing.foreground import normalized
from MultiAtlasSegLib.preprocessing.n4 import n4_bias
from MultiAtlasSegLib.preprocessing.outline import tissue_mask, trace_outline
from MultiAtlasSegLib.preprocessing.stripping import mask_from_depth, masked, stripped_extent
from MultiAtlasSegLib.preprocessing.template import Template
from MultiAtlasSegLib.registration.rigid import nearest_rigid
from MultiAtlasSegLib.registration.warping import resample_scan

_MARGIN_MM = 8.0


def prepare(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take a subject on canonical axes, with raw intensities. Return it on any grid of its world, ready to compare."""
    given, options, log = subject, job.settings.preparation, job.log
    subject = replace(subject, scan=normalized(subject.scan), second_channel=_normalized(subject.second_channel))
    if subject.mask is not None:
        subject = _within(subject, subject.mask)
        log.methods["skull_stripping"] = "mask"
    outline, library = trace_outline(subject.scan, job.backend), LibraryOutlines.trace(job, progress.part(0, 0.05))
    sides = sides_to_strip(outline, library, options.skull_stripping, masked=subject.mask is not None)
    wants_brain = _wants_brain(job)
    template = find_template(job, library, progress.part(0.05, 0.3)) if sides.scan or wants_brain else None

    affine = None
    if sides.scan and template is not None:
        subject, affine = _strip_scan(subject, template, job, progress.part(0.3, 0.6))
    elif sides.scan:
        progress.warn(f"the skull was left on: {_NO_TEMPLATE}")
    if sides.atlases and not (sides.scan and subject.mask is None):
        job = strip_atlases(job, library, subject.scan, progress.part(0.6, 0.7))
    if subject.mask is not None:
        log.images["brain_mask"] = subject.mask
    if not (wants_brain or options.bias_correction):
        return (given if subject.mask is None else subject), job

    if subject.mask is None and outline.is_stripped:
        subject = _within(subject, stripped_extent(subject.scan, backend=job.backend))
    bias = None
    if options.bias_correction:
        subject, bias = _correct_bias(subject, job, progress.part(0.7, 0.8))
    brain = subject.mask if wants_brain else None
    if wants_brain and (brain is None or template is None):
        progress.note(
            "Tissue classes and the common space were left out: they need a whole stripped brain and a template."
        )
    if brain is not None and template is not None:
        if affine is None:
            affine = find_brain(subject.scan, template, backend=job.backend, progress=progress)
        if job.settings.tissues.classify:
            subject, bias = _classify(subject, brain, bias, template, affine, job, progress.part(0.8, 0.95))
    if bias is not None:
        log.images["corrected"] = _corrected(given.scan, bias, subject.mask, job)
    if brain is not None and template is not None and affine is not None:
        if options.common_space or options.save_common_space:
            subject = to_common_space(subject, brain, template, affine, job, progress.part(0.95, 1))
    return subject, job


_NO_TEMPLATE = "the library's labels do not outline a whole brain. Name a template in the setting preparation.template."


def train(job: Job, progress: Progress) -> str | None:
    """Make the template ahead, where these settings may need one."""
    library = LibraryOutlines.trace(job, progress.part(0, 0.1))
    mode = job.settings.preparation.skull_stripping
    may_strip = mode in ("both", "always") or (mode == "auto" and library.typical.is_stripped)
    return "the template" if (may_strip or _wants_brain(job)) and find_template(job, library, progress) else None


def measure_tissues(labels: LabelMap, images: dict[str, Scan | LabelMap], job: Job) -> None:
    """Add the outputs that need the final codes and the log's images, all on the input's grid."""
    log_common_transform(job.log, labels.grid)
    if isinstance(tissues := images.get("tissues"), LabelMap):
        log_tissue_volumes(labels, tissues, job)


def _wants_brain(job: Job) -> bool:
    options = job.settings.preparation
    return job.settings.tissues.classify or options.common_space or options.save_common_space


def _normalized(scan: Scan | None) -> Scan | None:
    return scan and normalized(scan)


def _channels(subject: Subject) -> list[Scan]:
    return [subject.scan, *([subject.second_channel] if subject.second_channel else [])]


def _with_channels(subject: Subject, channels: list[Scan]) -> Subject:
    return replace(subject, scan=channels[0], second_channel=channels[1] if len(channels) > 1 else None)


def _within(subject: Subject, mask: LabelMap) -> Subject:
    """Return the subject cropped to a mask, and blank outside it."""
    box = bounding_box(mask.voxels, margin=np.ceil(_MARGIN_MM / mask.grid.spacing_mm))
    if box is None:
        return subject
    subject, inside = cropped_subject(replace(subject, mask=mask), box), mask.voxels[box] != 0
    return _with_channels(subject, [masked(channel, inside) for channel in _channels(subject)])


def _strip_scan(subject: Subject, template: Template, job: Job, progress: Progress) -> tuple[Subject, np.ndarray]:
    progress.note("Stripping the scan's skull.")
    stripping = strip_head(_channels(subject), template, job, progress)
    job.log.methods["skull_stripping"] = "tissue-classes"
    job.log.details["skull_stripping"] = {"likeness": round(stripping.likeness, 4)}
    job.log.findings += stripping_findings(stripping)
    if stripping.depth is not None:
        subject = _within(subject, mask_from_depth(stripping.depth, subject.scan.grid, backend=job.backend))
        rotation = nearest_rigid(stripping.template_to_scan, template.grid.centre)[:3, :3].T
        subject = replace(subject, rotation=rotation)
    return subject, stripping.template_to_scan


def _correct_bias(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Scan]:
    region = subject.mask.voxels != 0 if subject.mask else tissue_mask(subject.scan, job.backend)
    biases = [n4_bias(c, region, backend=job.backend, progress=progress) for c in _channels(subject)]
    job.log.methods["bias_correction"] = "n4"
    return _divided(subject, biases), biases[0]


def _classify(
    subject: Subject,
    brain: LabelMap,
    bias: Scan | None,
    template: Template,
    affine: np.ndarray,
    job: Job,
    progress: Progress,
) -> tuple[Subject, Scan | None]:
    options, backend, channels = job.settings.tissues, job.backend, _channels(subject)
    fit = fit_brain(
        channels,
        template,
        affine,
        mask=brain,
        passes=options.passes,
        bias_degree=options.bias_degree,
        backend=backend,
        progress=progress.part(0, 0.4),
    )
    if fit is None or fit.likeness < FAILED_LIKENESS:
        message = (
            "The scan does not match the template, so its tissue classes cannot be trusted. Check that it is a brain."
        )
        job.log.findings.append(Finding("fail", "tissues-failed", message))
    if fit is None:
        return subject, bias
    tissues, biases = classify_tissues(
        channels, brain, fit, bias_degree=options.bias_degree, backend=backend, progress=progress.part(0.4, 1)
    )
    job.log.methods["tissues"], job.log.images["tissues"] = "em", tissues
    biases = [resample_scan(field, subject.scan.grid, backend=backend) for field in biases]
    return _divided(subject, biases), biases[0].with_voxels(biases[0].voxels * (bias.voxels if bias else 1))


def _divided(subject: Subject, biases: list[Scan]) -> Subject:
    pairs = zip(_channels(subject), biases, strict=True)
    return _with_channels(subject, [channel.with_voxels(channel.voxels / bias.voxels) for channel, bias in pairs])


def _corrected(raw: Scan, bias: Scan, mask: LabelMap | None, job: Job) -> Scan:
    """Return the scan without its bias, in its own units."""
    voxels = resample_scan(raw, bias.grid, backend=job.backend).voxels / bias.voxels
    return bias.with_voxels(voxels * (mask.voxels != 0) if mask else voxels)
