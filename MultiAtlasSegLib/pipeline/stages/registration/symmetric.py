"""Symmetric diffeomorphic registration, on two channels where the scan and every atlas have them."""

from __future__ import annotations

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.registration.pyramid import Pyramid
from MultiAtlasSegLib.registration.symmetric import Channel, register_symmetric


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    settings, backend = job.settings.symmetric, job.backend
    second = subject.second_channel if job.library.has_second_channel and settings.second_channel_weight else None
    job.log.details["symmetric"] = {"channels": 1 if second is None else 2}

    def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
        channels = [Channel(Pyramid(subject.scan, backend), Pyramid(atlas.image, backend))]
        if second is not None and atlas.second_channel is not None:
            pair = Pyramid(second, backend), Pyramid(atlas.second_channel, backend)
            channels.append(Channel(*pair, settings.second_channel_weight))
        return register_symmetric(
            channels,
            start,
            iterations=settings.iterations,
            force_sigma=settings.force_sigma,
            field_sigma=settings.field_sigma,
            backend=backend,
            progress=progress,
        ).scan_to_atlas()

    return register
