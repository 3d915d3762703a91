"""The way from a subject to its labels: prepare, register, select, fuse, correct."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.job import Job, Subject
from MultiAtlasSegLib.pipeline.measure import fused_on_grid
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stages.align import align_atlases
from MultiAtlasSegLib.pipeline.stages.contrast import match_contrast, plan_stripping
from MultiAtlasSegLib.pipeline.stages.correct import correct, needs_training, train
from MultiAtlasSegLib.pipeline.stages.memory import within_memory
from MultiAtlasSegLib.pipeline.stages.prepare import prepare
from MultiAtlasSegLib.pipeline.stages.register import method_module, plan_registration, register_atlases
from MultiAtlasSegLib.pipeline.stages.select import select_atlases
from MultiAtlasSegLib.pipeline.stages.working_grid import canonical_subject, standard_atlas, standard_subject


@dataclass(frozen=True, eq=False)
class Labelling:
    """The outcome on the working grid, which is `subject`'s, with the job as the stages resolved it.

    `whole` is the subject before it was cropped to the wanted structures.
    """

    subject: Subject
    atlases: Sequence[WarpedAtlas]
    fused: Fused
    job: Job
    whole: Subject

    @property
    def codes(self) -> np.ndarray:
        """The fused codes, with those that were not asked for as background."""
        return self._wanted(self.fused.labels)

    def codes_on(self, grid: Grid) -> LabelMap:
        """Return `codes` on another grid of the subject's world."""
        codes = fused_on_grid(self.fused, self.subject.scan.grid, grid, self.job.backend)
        return codes.with_voxels(self._wanted(codes.voxels))

    def _wanted(self, codes: np.ndarray) -> np.ndarray:
        return codes * np.isin(codes, self.job.structures) if self.job.structures else codes


def make_job(library: AtlasLibrary, settings: Settings, backend: Backend, structures: Sequence[int] = ()) -> Job:
    """Return the job of labelling a subject from a library. `structures` are codes."""
    return Job(library, settings, backend, lambda name: standard_atlas(library.load(name)), tuple(structures))


def label_subject(subject: Subject, job: Job, progress: Progress) -> Labelling:
    """Label a subject, given on any grid with its raw intensities."""
    subject, job = prepare_subject(subject, job, progress.part(0, 0.1))
    return label_prepared(subject, job, progress.part(0.1, 1))


def prepare_subject(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Bring a raw subject to standard form. The job that comes with it has atlases that can be compared with it."""
    with job.log.timing("prepare"):
        step = progress.part(0, 1, "Preparing the scan")
        job = plan_stripping(subject, job, step.part(0, 0))
        subject, job = prepare(canonical_subject(subject), job, step.part(0, 0.6))
        return match_contrast(standard_subject(subject, job.library, job.backend), job, step.part(0.6, 1))


def label_prepared(subject: Subject, job: Job, progress: Progress) -> Labelling:
    """Label a subject that is in standard form, with a job whose fusion is not `auto`."""
    log = job.log
    with log.timing("prepare"):
        whole, job, progress = plan_registration(subject, job, progress)
    if needs_training(job):  # now, while no warped atlases take up memory
        with log.timing("train"):
            train(job, progress.part(0, 0.8))
        progress = progress.part(0.8, 1)
    with log.timing("align"):
        subject, candidates = align_atlases(whole, job, progress.part(0, 0.15, "Aligning the atlases"))
    job = within_memory(job, voxels=subject.scan.grid.size, atlases=len(candidates), progress=progress)
    with log.timing("register"):
        atlases = register_atlases(subject, candidates, job, progress.part(0.15, 0.72, "Registering the atlases"))
    with log.timing("select"):
        atlases = select_atlases(subject, atlases, job, progress.part(0.72, 0.73, "Selecting atlases"))
    with log.timing("fuse"):
        method = log.methods["fusion"] = job.settings.fusion.method
        fused = method_module("fusion", method).fuse(subject, atlases, job, progress.part(0.73, 0.98, "Fusing labels"))
    with log.timing("correct"):
        fused = correct(subject, atlases, fused, job, progress.part(0.98, 1))
    return Labelling(subject, atlases, fused, job, whole)
