"""The default registration. Its algorithm is in `imaging.greedy`, since preprocessing uses it too."""

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.options import iterations_option, option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.methods.base import Registrar, Registration
from MultiAtlasSegLib.preprocessing.working_grid import structure_thickness_mm

_USUAL_THICKNESS_VOXELS = 6  # of the structures that the sigmas are for
_CROSS_CONTRAST_FIELD_SIGMA = 1.0


def force_sigma_option(default: float) -> float:
    return option(default, "Smoothing of each step, in control grid cells of two voxels.", minimum=0.3, maximum=10)


def field_sigma_option() -> float:
    return option(0.5, "Smoothing of the field after each step, in cells. More is stiffer.", minimum=0, maximum=10)


def second_channel_option() -> float:
    return option(1.0, "How much a second channel counts beside the first. 0 leaves it out.", minimum=0, maximum=100)


@dataclass(frozen=True)
class LocalCorrelationRegistration(Registration):
    name, section = "local-correlation", "local_correlation"
    sentence = (
        "The atlases were aligned affinely, then deformed by greedy ascent on local normalised "
        "correlation{local_correlation}."
    )
    uses_second_channel = True

    iterations: tuple[int, ...] = iterations_option(15, 10, 4)
    force_sigma: float = force_sigma_option(0.7)
    field_sigma: float = field_sigma_option()
    second_channel_weight: float = second_channel_option()

    def derived(self, subject: Subject, job: Job) -> dict[str, float]:
        voxels = structure_thickness_mm(subject, job.library, job.backend) / subject.scan.grid.spacing_mm.min()
        derived = {"stiffening": float(np.clip(np.floor(2 * voxels / _USUAL_THICKNESS_VOXELS + 0.25) / 2, 1, 4))}
        # Once blurred, a synthesised atlas can correlate with the wrong tissue, as a ventricle does with the white
        # matter of a FLAIR scan. A supple field spreads it there, beyond the reach of the finer levels.
        if job.atlases.is_mostly_synthesised:
            derived["coarse_field_sigma"] = _CROSS_CONTRAST_FIELD_SIGMA
        return derived

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        backend, second = job.backend, job.second_channel(subject)
        scan, scan_second = Pyramid(subject.scan, backend), Pyramid(second, backend) if second else None
        # Inside thick structures a supple field follows noise and texture. Smoother steps need more iterations.
        derived = self.derived(subject, job)
        stiffening = derived["stiffening"]
        target = CorrelationTarget(
            scan,
            second=scan_second,
            second_channel_weight=self.second_channel_weight,
            iterations=[round(count * stiffening**0.5) for count in self.iterations],
            force_sigma=self.force_sigma * stiffening**1.5,
            field_sigma=self.field_sigma * stiffening**0.5,
            coarse_field_sigma=derived.get("coarse_field_sigma", 0),
            backend=backend,
        )

        def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
            own_second = Pyramid(atlas.second_channel, backend) if atlas.second_channel else None
            return target.register(Pyramid(atlas.image, backend), start, progress, second=own_second)[0]

        return register
