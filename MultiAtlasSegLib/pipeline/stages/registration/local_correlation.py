"""The fast path's registration."""

from __future__ import annotations

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.registration.local_correlation import CorrelationTarget
from MultiAtlasSegLib.registration.pyramid import Pyramid


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    settings, backend = job.settings.local_correlation, job.backend
    target = CorrelationTarget(
        Pyramid(subject.scan, backend),
        iterations=settings.iterations,
        force_sigma=settings.force_sigma,
        field_sigma=settings.field_sigma,
        backend=backend,
    )
    return lambda atlas, start, progress: target.register(Pyramid(atlas.image, backend), start, progress)[0]
