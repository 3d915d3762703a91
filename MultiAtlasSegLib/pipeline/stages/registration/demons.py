"""Histogram matching, then demons."""

from __future__ import annotations

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.registration.demons import register_demons
from MultiAtlasSegLib.registration.histograms import matched_to_scan
from MultiAtlasSegLib.registration.pyramid import Pyramid


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    settings, backend = job.settings.demons, job.backend

    def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
        return register_demons(
            Pyramid(subject.scan, backend),
            Pyramid(matched_to_scan(atlas.image, subject.scan, start, backend=backend), backend),
            start,
            iterations=settings.iterations,
            sigma_voxels=settings.sigma_voxels,
            backend=backend,
            progress=progress,
        )

    return register
