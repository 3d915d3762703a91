"""Deformable registration of the candidates, by the method that the settings name."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from types import ModuleType

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.pipeline.stages.align import Candidate
from MultiAtlasSegLib.registration.similarity import LocalCorrelation
from MultiAtlasSegLib.registration.warping import warp_labels, warp_scan


def method_module(stage: str, method: str) -> ModuleType:
    """Import a method's module. Only the methods in use are imported, which keeps the start quick."""
    return importlib.import_module(f"{__package__}.{stage}.{method.replace('-', '_')}")


def plan_registration(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job, Progress]:
    """Let a method that has a `plan` choose structures or alter the atlases, while the subject is whole.

    Also return what is left of `progress`.
    """
    plan = getattr(method_module("registration", job.settings.registration.method), "plan", None)
    if plan is None:
        return subject, job, progress
    subject, job = plan(subject, job, progress.part(0, 0.4))
    return subject, job, progress.part(0.4, 1)


def register_atlases(
    subject: Subject, candidates: Sequence[Candidate], job: Job, progress: Progress
) -> list[WarpedAtlas]:
    """Register each candidate, and carry its image and labels to the subject's grid."""
    method, backend, grid = job.settings.registration.method, job.backend, subject.scan.grid
    job.log.methods["registration"] = method
    module = method_module("registration", method)
    registrar: Registrar = module.registrar(subject, job, progress.part(0, 0))
    if job.reuse is not None:
        registrar = job.reuse(registrar, subject, job)
    if hasattr(module, "adapt"):  # the method learns something about the very atlases that were chosen
        job, progress = module.adapt(candidates, job, progress.part(0, 0.5)), progress.part(0.5, 1)
    fit = LocalCorrelation(subject.scan.voxels, backend=backend)

    def register(candidate: Candidate) -> WarpedAtlas:
        atlas = candidate.load(job)
        scan_to_atlas = registrar(atlas, candidate.scan_to_atlas, progress.part(0, 0))
        image = warp_scan(atlas.image, grid, scan_to_atlas, backend=backend, extend=True)
        labels = warp_labels(atlas.labels, grid, scan_to_atlas, backend=backend)
        return WarpedAtlas(atlas.id, image, labels, scan_to_atlas, fit.score(image.voxels), mirrored=atlas.mirrored)

    return backend.map(register, candidates, progress)
