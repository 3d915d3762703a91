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


def plan_registration(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Let a method that has a `plan` choose structures, train or alter the atlases, while the subject is whole."""
    plan = getattr(method_module("registration", job.settings.registration.method), "plan", None)
    return plan(subject, job, progress) if plan else (subject, job)


def register_atlases(
    subject: Subject, candidates: Sequence[Candidate], job: Job, progress: Progress
) -> list[WarpedAtlas]:
    """Register each candidate, and carry its image and labels to the subject's grid."""
    method, backend, grid = job.settings.registration.method, job.backend, subject.scan.grid
    job.log.methods["registration"] = method
    registrar: Registrar = method_module("registration", method).registrar(subject, job, progress.part(0, 0))
    if job.reuse is not None:
        registrar = job.reuse(registrar, subject, job)
    fit = LocalCorrelation(subject.scan.voxels, backend=backend)

    def register(candidate: Candidate) -> WarpedAtlas:
        atlas = candidate.load(job)
        scan_to_atlas = registrar(atlas, candidate.scan_to_atlas, progress.part(0, 0))
        image = warp_scan(atlas.image, grid, scan_to_atlas, backend=backend, extend=True)
        labels = warp_labels(atlas.labels, grid, scan_to_atlas, backend=backend)
        return WarpedAtlas(atlas.id, image, labels, scan_to_atlas, fit.score(image.voxels), mirrored=atlas.mirrored)

    return backend.map(register, candidates, progress)
