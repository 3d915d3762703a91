"""No deformation: the affine alignment is the registration."""

from __future__ import annotations

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    return lambda atlas, start, progress: start
