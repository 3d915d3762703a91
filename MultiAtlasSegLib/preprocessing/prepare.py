"""The stage `prepare`: skull stripping, bias correction, tissue classes and the common space."""

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.preprocessing.bias import bias_corrected, n4_biases
from MultiAtlasSegLib.preprocessing.brain_mask import stripped_extent
from MultiAtlasSegLib.preprocessing.channels import divided, normalized_subject, within
from MultiAtlasSegLib.preprocessing.common_space import to_common_space
from MultiAtlasSegLib.preprocessing.contrast.matching import plan_stripping
from MultiAtlasSegLib.preprocessing.options import PreparationOptions, TissueOptions
from MultiAtlasSegLib.preprocessing.outline import trace_outline
from MultiAtlasSegLib.preprocessing.skull_strip.atlases import labels_cover_brain, stripped_by_labels
from MultiAtlasSegLib.preprocessing.skull_strip.heads import strip_subject
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.skull_strip.sides import can_strip, find_template, sides_to_strip, strip_atlases
from MultiAtlasSegLib.preprocessing.template.model import Template
from MultiAtlasSegLib.preprocessing.template.search import find_brain
from MultiAtlasSegLib.preprocessing.tissues.classification import classify_subject


def prepare(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take a subject on any grid, with raw intensities. Also return the job, with its atlases stripped if need be."""
    return strip_and_refine(subject, plan_stripping(subject, job, progress.part(0, 0)), progress)


def prepare_library(job: Job, progress: Progress) -> tuple[Job, str | None]:
    """Make ahead what these settings may need. Return the job as any scan would leave it, and what was made."""
    library = LibraryOutlines.trace(job, progress.part(0, 0.1))
    mode = job.settings.options(PreparationOptions).skull_stripping
    may_strip = mode in ("both", "always") or (mode == "auto" and library.typical.is_stripped)
    may_strip = may_strip and can_strip(job, library)
    template = find_template(job, library, progress.part(0.1, 1)) if may_strip or _needs_template(job) else None
    if may_strip and mode != "auto" and library.heads and labels_cover_brain(job, library):
        job = stripped_by_labels(job, library.heads, progress.part(1, 1))
    return job, "the template" if template else None


def strip_and_refine(raw: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Run the steps that precede the working grid. The subject comes back on any grid of its world."""
    given = raw.canonical()
    options, subject = job.settings.options(PreparationOptions), normalized_subject(given)
    if given.mask is not None:
        subject = within(subject, given.mask)
        job.log.methods["skull_stripping"] = "mask"
    outline, library = trace_outline(subject.scan, job.backend), LibraryOutlines.trace(job, progress.part(0, 0.05))
    sides = sides_to_strip(outline, library.typical, options.skull_stripping, masked=given.mask is not None)
    strips = sides.scan and can_strip(job, library)
    template = find_template(job, library, progress.part(0.05, 0.3)) if strips or _needs_template(job) else None

    template_to_scan = None
    if strips and template is not None:
        subject, template_to_scan = strip_subject(subject, template, job, progress.part(0.3, 0.6))
    elif sides.scan:
        progress.warn(
            "the scan was not stripped, because the library's labels do not outline a whole brain. If it should be, "
            "give a mask of the anatomy with --mask; or, for a brain, name a template in preparation.template."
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
    refined = _refine(subject, given.scan, raw.scan.grid, template, template_to_scan, job, progress.part(0.7, 1))
    only_saved = not (options.bias_correction or options.common_space or job.settings.options(TissueOptions).classify)
    return (unrefined if only_saved else refined), job


def _needs_template(job: Job) -> bool:
    options = job.settings.options(PreparationOptions)
    return job.settings.options(TissueOptions).classify or options.common_space or options.save_common_space


def _refine(
    subject: Subject,
    raw: Scan,
    input_grid: Grid,
    template: Template | None,
    template_to_scan: np.ndarray | None,
    job: Job,
    progress: Progress,
) -> Subject:
    """Run what follows stripping. The subject's mask is its brain, if it has one."""
    options, brain, removed = job.settings.options(PreparationOptions), subject.mask, []
    if options.bias_correction:
        biases = n4_biases(subject, job, progress.part(0, 0.3))
        subject, removed = divided(subject, biases), biases[:1]
    if brain is not None and template is not None and _needs_template(job):
        if template_to_scan is None:
            template_to_scan = find_brain(subject.scan, template, stripped=True, backend=job.backend, progress=progress)
        if job.settings.options(TissueOptions).classify:
            subject, biases = classify_subject(subject, brain, template, template_to_scan, job, progress.part(0.4, 0.9))
            subject, removed = divided(subject, biases), removed + biases[:1]
    elif _needs_template(job):
        progress.note(
            "Tissue classes and the common space are left out: they need a stripped brain and a template. "
            "For a brain, see the settings preparation.skull_stripping and preparation.template."
        )
    if removed:
        raw = job.log.images["corrected"] = bias_corrected(raw, removed, brain, job.backend)
    if brain and template and template_to_scan is not None and (options.common_space or options.save_common_space):
        step = progress.part(0.9, 1)
        return to_common_space(subject, brain, template, template_to_scan, job, step, saved=raw, input_grid=input_grid)
    return subject
