"""Demons registration (Thirion 1998), coarse to fine. It takes equal anatomy to have equal intensities."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.options import iterations_option, option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import unfolded
from MultiAtlasSegLib.imaging.histograms import matched_to_scan
from MultiAtlasSegLib.imaging.pyramid import Pyramid, scheduled_levels
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.demons import demons_step
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input
from MultiAtlasSegLib.methods.base import Registrar, Registration

_THIRION = Citation(
    "thirion",
    "Thirion 1998",
    "Thirion JP. Image matching as a diffusion process: an analogy with Maxwell's demons. Med Image Anal "
    "2(3):243-260, 1998.",
)


@dataclass(frozen=True)
class DemonsRegistration(Registration):
    """Histogram matching, then demons."""

    name, section = "demons", "demons"
    sentence = "The atlases were aligned affinely, matched in histogram, and deformed by demons [thirion]{demons}."
    citations = (_THIRION,)

    iterations: tuple[int, ...] = iterations_option(60, 40, 15)
    sigma_voxels: float = option(
        1.0, "Smoothing of the field after each step. More is stiffer.", minimum=0.5, maximum=10
    )

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        backend = job.backend

        def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
            matched = matched_to_scan(atlas.image, subject.scan, start, backend=backend)
            scan, moving = Pyramid(subject.scan, backend), Pyramid(matched, backend)
            return register_demons(scan, moving, start, **asdict(self), backend=backend, progress=progress)

        return register


def register_demons(
    scan: Pyramid,
    atlas: Pyramid,
    start: Transform,
    *,
    iterations: Sequence[int],
    sigma_voxels: float,
    backend: Backend,
    progress: Progress | None = None,
) -> Transform:
    """Return `scan_to_atlas`, which has no folds.

    Args:
        scan: The fixed image, with intensities from 0 to 1.
        atlas: The moving image, likewise.
        start: A first `scan_to_atlas`.
        iterations: Per pyramid level, coarse to fine. The last is at the scan's resolution.
        sigma_voxels: The Gaussian that smooths the whole field after each iteration, in voxels of the level.
    """
    progress = progress or Progress()
    displacement = start.displacement
    for pyramid_level, count in scheduled_levels(scan, iterations):
        level = scan.level(pyramid_level)
        grid, moving = level.grid, atlas.near(float(level.grid.spacing_mm.min()), start.affine)
        field = np.zeros((3, *grid.shape), np.float32)
        if displacement is not None:
            field = resample_field(displacement, grid, backend=backend).in_voxels()
        images = kernel_input(level.voxels), kernel_input(moving.voxels)
        scan2atlas = moving.grid.world2index @ start.affine @ grid.index2world
        sigma = sigma_voxels * grid.spacing_mm.min() / grid.spacing_mm
        for _ in range(count):
            progress.check()
            backend.kernel(demons_step)(*images, scan2atlas, grid.spacing_mm, field)
            for axis in range(3):
                field[axis] = gaussian(field[axis], sigma, backend)
        displacement = DisplacementField.from_voxels(field, grid)
    return Transform(start.affine, displacement and compacted(displacement, scan.scan.grid, backend))


def compacted(field: DisplacementField, grid: Grid, backend: Backend) -> DisplacementField:
    """Return a smooth field on every other voxel of a grid, which spares memory, and without folds.

    Thick slices are all kept, since the field is hardly smoothed across them.
    """
    strides = np.maximum(1, np.round(2 * grid.spacing_mm.min() / grid.spacing_mm)).astype(int)
    control = Grid(np.maximum(np.array(grid.shape) // strides + 1, 2), grid.index2world @ np.diag([*strides, 1]))
    vectors = resample_field(field, control, backend=backend).in_voxels()
    return DisplacementField.from_voxels(unfolded(vectors, backend), control)
