"""The way from a subject to its labels."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import AtlasSet, Job, JobSettings, Labelling, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.base import Correction, Fusion
from MultiAtlasSegLib.methods.registry import Methods, chosen_methods, resolved
from MultiAtlasSegLib.pipeline.abstention import completed, fused_by_tracers, with_tracers
from MultiAtlasSegLib.pipeline.align import align
from MultiAtlasSegLib.pipeline.lesions import mended, without_lesion
from MultiAtlasSegLib.pipeline.memory import within_memory
from MultiAtlasSegLib.pipeline.register import register
from MultiAtlasSegLib.preprocessing.contrast.matching import match_contrast
from MultiAtlasSegLib.preprocessing.prepare import prepare
from MultiAtlasSegLib.preprocessing.region.locate import locate
from MultiAtlasSegLib.preprocessing.working_grid import standard_subject
from MultiAtlasSegLib.quality.voxel_size import require_plausible_voxel_size


def label_sides(subject: Subject, job: Job, progress: Progress) -> list[Labelling]:
    """Label a subject as `label_subject` does; on both sides, if it shows both and the library has no side."""
    found = prepared_regions(subject, job, progress.part(0, 0.1), both_sides=True)
    ends = np.linspace(0.1, 1, len(found) + 1).tolist()
    return [label_subject(*each, progress.part(*ends[n : n + 2])) for n, each in enumerate(found)]


def label_subject(whole: Subject, job: Job, progress: Progress) -> Labelling:
    """Label a subject, given on any grid with its raw intensities."""
    if not whole.is_prepared:
        (whole, job), progress = prepared_regions(whole, job, progress.part(0, 0.1))[0], progress.part(0.1, 1)
    whole, job, progress = _plan(whole, resolved(job), progress)
    methods = chosen_methods(job.settings)
    subject, candidates = align(whole, job, progress.part(0, 0.09))
    with job.log.timing("align"):
        subject = mended(subject, candidates, job, progress.part(0.09, 0.09))
        shortlist = methods.selection.shortlist(subject, candidates, job, progress.part(0.09, 0.15))
        candidates = with_tracers(shortlist, candidates, job)
    job = within_memory(job, voxels=subject.scan.grid.size, atlases=len(candidates), progress=progress)
    atlases = register(methods.registration, subject, candidates, job, progress.part(0.15, 0.72))
    atlases = _select(methods, subject, atlases, job, progress.part(0.72, 0.73, "Selecting atlases"))
    fused = _fuse(methods.fusion, subject, atlases, job, progress.part(0.73, 0.98, "Fusing labels"))
    fused = _correct(methods.correction, subject, atlases, fused, job, progress.part(0.98, 1))
    return Labelling(subject, atlases, fused, job, whole)


def label_held_out(
    job: Job,
    atlas_id: str,
    progress: Progress,
    *,
    without: Iterable[str] = (),
    alter: Callable[[Scan], Scan] | None = None,
) -> Labelling:
    """Label one of the job's atlases from the others, less those in `without`.

    The stages get a library that lacks the atlas, so neither its labels nor its mirror image can reach them.
    `alter` changes the atlas's image, once that is in standard form.
    """
    atlas = job.library.load(atlas_id)
    others = job.library.subset(exclude=[atlas_id, *without])
    subject = Subject(
        atlas.image,
        second_channel=atlas.second_channel if others.has_second_channel else None,
        initial_labels=atlas.initial_labels if others.has_initial_labels else None,
    )
    fresh = replace(make_job(others, job.settings, job.backend, job.structures), keeps_registrations=True)
    subject, fresh = prepared_regions(subject, fresh, progress.part(0, 0.1))[0]
    subject = replace(subject, scan=alter(subject.scan)) if alter else subject
    return label_subject(subject, fresh, progress.part(0.1, 1))


class _Pipeline:
    label, label_held_out = staticmethod(label_subject), staticmethod(label_held_out)


def make_job(library: AtlasLibrary, settings: JobSettings, backend: Backend, structures: Sequence[int] = ()) -> Job:
    """Return the job of labelling a subject from a library. `structures` are codes."""
    return Job(AtlasSet(library), settings, backend, _Pipeline(), tuple(structures))


def prepared_regions(
    subject: Subject, job: Job, progress: Progress, *, both_sides: bool = False
) -> list[tuple[Subject, Job]]:
    """Return each region that is to be labelled, in standard form, with atlases that can be compared with it."""
    require_plausible_voxel_size(subject.scan, job, progress.part(0, 0))
    with job.log.timing("prepare"):
        subject = replace(without_lesion(subject, job.backend), mask_is_given=subject.mask is not None)
        subject, job = prepare(subject, job, progress.part(0, 0.5, "Preparing the scan"))
    with job.log.timing("locate"):
        located = locate(subject, job, progress.part(0.5, 0.7, "Locating the anatomy"), both_sides=both_sides)
    with job.log.timing("prepare"):
        subjects = [standard_subject(each, job.library, job.backend) for each in located.subjects]
        step = progress.part(0.7, 1, "Comparing contrasts")
        job = match_contrast(subjects[0], located.job, step, trusts_region=located.doubt is None)
    if located.doubt:  # the search knows the atlases' contrast and its inverse, and no other
        job.log.findings.append(replace(located.doubt, severity="warn") if job.atlases.synthesised else located.doubt)
    return [(each, job) for each in subjects]


def _plan(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job, Progress]:
    """Let each method plan. Also return what is left of `progress`."""
    for method in chosen_methods(job.settings).in_use:
        share = method.planning_share(job)
        with job.log.timing("train") if share else contextlib.nullcontext():
            subject, job = method.plan(subject, job, progress.part(0, share))
        progress = progress.part(share, 1)
    return subject, job, progress


def _select(
    methods: Methods, subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress
) -> list[WarpedAtlas]:
    """Return the atlases to fuse, with weights that sum to 1."""
    with job.log.timing("select", selection=methods.selection.name):
        chosen = methods.selection.select(subject, atlases, job, progress)
        least = min(atlas.weight for atlas in chosen)
        atlases = completed(with_tracers(chosen, [replace(atlas, weight=least) for atlas in atlases], job), job)
        weights = [atlas.weight if methods.selection.weighs else methods.fusion.weight(atlas) for atlas in atlases]
        return [replace(atlas, weight=weight / sum(weights)) for atlas, weight in zip(atlases, weights, strict=True)]


def _fuse(method: Fusion, subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    if job.atlases.synthesised:
        progress.note(f"Across contrasts, label fusion is {method.name}.")
    with job.log.timing("fuse", fusion=method.name):
        return fused_by_tracers(method, subject, atlases, job, progress)


def _correct(
    method: Correction | None, subject: Subject, atlases: list[WarpedAtlas], fused: Fused, job: Job, progress: Progress
) -> Fused:
    if method and (obstacle := method.obstacle(job)):
        progress.warn(f"the {method.name} correction is left out: {obstacle}.")
        method = None
    with job.log.timing("correct", **({"correction": method.name} if method else {})):
        return method.correct(subject, atlases, fused, job, progress) if method else fused
