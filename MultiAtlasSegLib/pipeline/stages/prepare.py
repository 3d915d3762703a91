"""Skull stripping, bias correction, tissue classes and the common space, in that order."""

from __future__ import annotations

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Subject
from MultiAtlasSegLib.pipeline.stages.preparation.channels import divided, normalized_subject, within
from MultiAtlasSegLib.pipeline.stages.preparation.common_space import log_common_transform, to_common_space
from MultiAtlasSegLib.pipeline.stages.preparation.heads import strip_subject
from MultiAtlasSegLib.pipeline.stages.preparation.intensities import log_corrected, log_tissues, n4_biases
from MultiAtlasSegLib.pipeline.stages.preparation.outlines import LibraryOutlines
from MultiAtlasSegLib.pipeline.stages.preparation.skulls import find_template, sides_to_strip, strip_atlases
from MultiAtlasSegLib.pipeline.stages.preparation.tissue_volumes import log_tissue_volumes
from MultiAtlasSegLib.preprocessing.brain_search import find_brain
from MultiAtlasSegLib.preprocessing.outline import trace_outline
from MultiAtlasSegLib.preprocessing.stripping import stripped_extent
from MultiAtlasSegLib.preprocessing.template import Template


def prepare(given: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take a subject on canonical axes, with raw intensities. Return it on any grid of its world, ready to compare."""
    options, subject = job.settings.preparation, normalized_subject(given)
    if given.mask is not None:
        subject = within(subject, given.mask)
        job.log.methods["skull_stripping"] = "mask"
    outline, library = trace_outline(subject.scan, job.backend), LibraryOutlines.trace(job, progress.part(0, 0.05))
    sides = sides_to_strip(outline, library.typical, options.skull_stripping, masked=given.mask is not None)
    template = find_template(job, library, progress.part(0.05, 0.3)) if sides.scan or _needs_template(job) else None

    template_to_scan = None
    if sides.scan and template is not None:
        subject, template_to_scan = strip_subject(subject, template, job, progress.part(0.3, 0.6))
    elif sides.scan:
        progress.warn(
            "no skull was removed, because the library's labels do not outline a whole brain. "
            "Name a template in the setting preparation.template, or give a brain mask."
        )
    if sides.atlases and (subject.mask is not None or not sides.scan):
        job = strip_atlases(job, library, subject.scan, progress.part(0.6, 0.7))
    if subject.mask is not None:
        job.log.images["brain_mask"] = subject.mask

    unrefined = given if subject.mask is None else subject
    if not (options.bias_correction or _needs_template(job)):
        return unrefined, job
    if subject.mask is None and outline.is_stripped:
        subject = within(subject, stripped_extent(subject.scan, backend=job.backend))
    refined = _refine(subject, given.scan, template, template_to_scan, job, progress.part(0.7, 1))
    only_saved = not (options.bias_correction or options.common_space or job.settings.tissues.classify)
    return (unrefined if only_saved else refined), job


def train(job: Job, progress: Progress) -> str | None:
    """Make the template ahead, where these settings may need one."""
    library, mode = LibraryOutlines.trace(job, progress.part(0, 0.1)), job.settings.preparation.skull_stripping
    may_strip = mode in ("both", "always") or (mode == "auto" and library.typical.is_stripped)
    if (may_strip or _needs_template(job)) and find_template(job, library, progress.part(0.1, 1)):
        return "the template"
    return None


def measure_tissues(labels: LabelMap, images: dict[str, Scan | LabelMap], job: Job) -> None:
    """Add the outputs that need the final codes and the log's images, all on the input's grid."""
    log_common_transform(job.log, labels.grid)
    if isinstance(tissues := images.get("tissues"), LabelMap):
        log_tissue_volumes(labels, tissues, job)


def _needs_template(job: Job) -> bool:
    options = job.settings.preparation
    return job.settings.tissues.classify or options.common_space or options.save_common_space


def _refine(
    subject: Subject,
    raw: Scan,
    template: Template | None,
    template_to_scan: np.ndarray | None,
    job: Job,
    progress: Progress,
) -> Subject:
    """Run what follows stripping. The subject's mask is its brain, if it has one."""
    options, brain, removed = job.settings.preparation, subject.mask, []
    if options.bias_correction:
        biases = n4_biases(subject, job, progress.part(0, 0.3))
        subject, removed = divided(subject, biases), biases[:1]
    if brain is None or template is None or not _needs_template(job):
        if _needs_template(job):
            progress.note(
                "Tissue classes and the common space are left out: they need a stripped brain and a template. "
                "For a brain, see the settings preparation.skull_stripping and preparation.template."
            )
        log_corrected(raw, removed, brain, job)
        return subject
    if template_to_scan is None:
        template_to_scan = find_brain(subject.scan, template, stripped=True, backend=job.backend, progress=progress)
    if job.settings.tissues.classify:
        biases = log_tissues(subject, brain, template, template_to_scan, job, progress.part(0.4, 0.9))
        subject, removed = divided(subject, biases), removed + biases[:1]
    log_corrected(raw, removed, brain, job)
    if options.common_space or options.save_common_space:
        subject = to_common_space(subject, raw, brain, template, template_to_scan, job, progress.part(0.9, 1))
    return subject
