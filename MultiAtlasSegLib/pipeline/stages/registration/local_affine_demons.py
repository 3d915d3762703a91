"""Local affine registration with contrast and brightness, then demons on the corrected atlas."""

from __future__ import annotations

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.job import Job, Registrar, Subject
from MultiAtlasSegLib.registration.local_affine import refine_with_demons, register_local_affine
from MultiAtlasSegLib.registration.pyramid import Pyramid


def registrar(subject: Subject, job: Job, progress: Progress) -> Registrar:
    local, demons, backend = job.settings.local_affine, job.settings.demons, job.backend

    def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
        scan = Pyramid(subject.scan, backend)
        fit = register_local_affine(
            scan,
            Pyramid(atlas.image, backend),
            start,
            iterations=local.iterations,
            smoothness=local.smoothness,
            backend=backend,
            progress=progress,
        )
        return refine_with_demons(
            scan,
            atlas.image,
            fit,
            iterations=demons.iterations,
            sigma_voxels=demons.sigma_voxels,
            backend=backend,
            progress=progress,
        )

    return register
