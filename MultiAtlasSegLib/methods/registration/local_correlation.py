"""The default registration. Its algorithm is in `imaging.greedy`, since preprocessing uses it too."""

from __future__ import annotations

from dataclasses import dataclass

from MultiAtlasSegLib.context.job import Job
from MultiAtlasSegLib.context.subject import Subject
from MultiAtlasSegLib.core.options import iterations_option, option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.methods.base import Registrar, Registration


@dataclass(frozen=True)
class LocalCorrelationRegistration(Registration):
    name, section = "local-correlation", "local_correlation"
    sentence = (
        "The atlases were aligned affinely, then deformed by greedy ascent on local normalised "
        "correlation{local_correlation}."
    )

    iterations: tuple[int, ...] = iterations_option(15, 10, 6)
    force_sigma: float = option(
        0.7, "Smoothing of each step, in field nodes. Nodes are two voxels apart.", minimum=0.3, maximum=10
    )
    field_sigma: float = option(
        0.5, "Smoothing of the whole field after each step, in field nodes. More is stiffer.", minimum=0, maximum=10
    )

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        backend = job.backend
        target = CorrelationTarget(
            Pyramid(subject.scan, backend),
            iterations=self.iterations,
            force_sigma=self.force_sigma,
            field_sigma=self.field_sigma,
            backend=backend,
        )
        return lambda atlas, start, progress: target.register(Pyramid(atlas.image, backend), start, progress)[0]
