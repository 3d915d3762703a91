"""The default registration. Its algorithm is in `imaging.greedy`, since preprocessing uses it too."""

from dataclasses import asdict, dataclass

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.options import iterations_option, option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.methods.base import Registrar, Registration


def force_sigma_option(default: float) -> float:
    return option(default, "Smoothing of each step, in control grid cells of two voxels.", minimum=0.3, maximum=10)


def field_sigma_option() -> float:
    return option(0.5, "Smoothing of the field after each step, in cells. More is stiffer.", minimum=0, maximum=10)


@dataclass(frozen=True)
class LocalCorrelationRegistration(Registration):
    name, section = "local-correlation", "local_correlation"
    sentence = (
        "The atlases were aligned affinely, then deformed by greedy ascent on local normalised "
        "correlation{local_correlation}."
    )

    iterations: tuple[int, ...] = iterations_option(15, 10, 6)
    force_sigma: float = force_sigma_option(0.7)
    field_sigma: float = field_sigma_option()

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        backend = job.backend
        target = CorrelationTarget(Pyramid(subject.scan, backend), **asdict(self), backend=backend)
        return lambda atlas, start, progress: target.register(Pyramid(atlas.image, backend), start, progress)[0]
