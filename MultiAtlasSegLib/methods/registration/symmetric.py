"""Symmetric diffeomorphic registration with cross-correlation (SyN; Avants et al. 2008), in its greedy form.

Both images move towards a space midway between them. Two fields lead from there, one into each image; the map between
the images is one of them after the inverse of the other. The fields live on control points half as fine as each level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.options import iterations_option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import after_inverse_affine, composed, inverted, unfolded
from MultiAtlasSegLib.imaging.greedy import NOISE_VARIANCE, advanced, push, slowed
from MultiAtlasSegLib.imaging.pyramid import Pyramid, scheduled_levels
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.correlation import correlation_force, pack_corners
from MultiAtlasSegLib.kernels.reference.fields import displaced_coordinates
from MultiAtlasSegLib.kernels.reference.symmetric import warp_by_control_grid, window_scale
from MultiAtlasSegLib.kernels.smoothing import box_mean, kernel_input
from MultiAtlasSegLib.kernels.windows import RADIUS, used_spans
from MultiAtlasSegLib.methods.base import Registrar, Registration
from MultiAtlasSegLib.methods.registration.local_correlation import (
    field_sigma_option,
    force_sigma_option,
    second_channel_option,
)

_STEP_CELLS = 0.22  # for each of the two sides
_AVANTS = Citation(
    "avants",
    "Avants et al. 2008",
    "Avants B, et al. Symmetric diffeomorphic image registration with cross-correlation: evaluating automated "
    "labeling of elderly and neurodegenerative brain. Med Image Anal 12:26-41, 2008.",
)


@dataclass(frozen=True)
class SymmetricRegistration(Registration):
    """It registers two channels where the scan and every atlas have them."""

    name, section = "symmetric", "symmetric"
    sentence = (
        "The atlases were aligned affinely, then deformed by symmetric diffeomorphic registration with local cross-"
        "correlation [avants]{symmetric}."
    )
    citations = (_AVANTS,)
    offers_inverse = uses_second_channel = True

    iterations: tuple[int, ...] = iterations_option(40, 30, 10)
    force_sigma: float = force_sigma_option(1.0)
    field_sigma: float = field_sigma_option()
    second_channel_weight: float = second_channel_option()

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        backend = job.backend
        second = job.second_channel(subject) if self.second_channel_weight else None
        options = {name: value for name, value in asdict(self).items() if name != "second_channel_weight"}
        job.log.details["symmetric"] = {"channels": 1 if second is None else 2}

        def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
            channels = [Channel(Pyramid(subject.scan, backend), Pyramid(atlas.image, backend))]
            if second is not None and atlas.second_channel is not None:
                pair = Pyramid(second, backend), Pyramid(atlas.second_channel, backend)
                channels.append(Channel(*pair, self.second_channel_weight))
            return register_symmetric(channels, start, **options, backend=backend, progress=progress).scan_to_atlas()

        return register


@dataclass(frozen=True, eq=False)
class Channel:
    """One contrast of both subjects, with intensities from 0 to 1, and how much its correlation counts."""

    scan: Pyramid
    atlas: Pyramid
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class SymmetricTransform:
    """A registration's outcome: the fields from the midway space into the scan and, before `affine`, the atlas."""

    affine: np.ndarray
    to_scan: DisplacementField
    to_atlas: DisplacementField
    backend: Backend

    def scan_to_atlas(self) -> Transform:
        return Transform(self.affine, self._across(self.to_scan, self.to_atlas))

    def atlas_to_scan(self) -> Transform:
        return after_inverse_affine(self.affine, self._across(self.to_atlas, self.to_scan))

    def _across(self, origin: DisplacementField, goal: DisplacementField) -> DisplacementField:
        field = composed(inverted(origin, backend=self.backend), goal, backend=self.backend)
        return DisplacementField.from_voxels(unfolded(field.in_voxels(), self.backend), field.grid)


def register_symmetric(
    channels: Sequence[Channel],
    start: Transform,
    *,
    iterations: Sequence[int],
    force_sigma: float = 1.0,
    field_sigma: float = 0.5,
    backend: Backend,
    progress: Progress | None = None,
) -> SymmetricTransform:
    """Deform scan and atlas towards each other, by ascent on their local correlation.

    Args:
        channels: The pairs of images. The scan's share one grid, and so do the atlas's.
        start: A first `scan_to_atlas`.
        iterations: Per pyramid level, coarse to fine. The last is at the scan's resolution.
        force_sigma: The Gaussian that smooths each step, in cells of the control grid, which are two voxels wide.
        field_sigma: The Gaussian that smooths both fields after each step, in cells.
    """
    progress = progress or Progress()
    to_scan = DisplacementField(np.zeros((3, 2, 2, 2)), Grid((2, 2, 2), np.eye(4)))
    to_atlas = start.displacement or to_scan
    for pyramid_level, count in scheduled_levels(channels[0].scan, iterations):
        scans = [channel.scan.level(pyramid_level) for channel in channels]
        atlases = [channel.atlas.near(float(scans[0].grid.spacing_mm.min()), start.affine) for channel in channels]
        control = _control_grid(scans[0].grid)
        sides = (
            _Side(scans, np.eye(4), control, to_scan, backend),
            _Side(atlases, start.affine, control, to_atlas, backend),
        )
        velocity = np.zeros((3, *control.shape), np.float32)
        for iteration in range(count):
            progress.check()
            force = _closing_force(*sides, [channel.weight for channel in channels])
            push(velocity, force, control, force_sigma, slowed(_STEP_CELLS, iteration, count), backend)
            sides[0].advance(-velocity, field_sigma)
            sides[1].advance(velocity, field_sigma)
        to_scan, to_atlas = (DisplacementField.from_voxels(unfolded(side.field, backend), control) for side in sides)
    return SymmetricTransform(start.affine, to_scan, to_atlas, backend)


class _Side:
    """One subject's channels on one level, and the field that leads into them, counted in cells of the control grid."""

    def __init__(
        self, images: Sequence[Scan], affine: np.ndarray, control: Grid, field: DisplacementField, backend: Backend
    ) -> None:
        self._backend, self._control = backend, control
        self._packed = [backend.kernel(pack_corners)(kernel_input(image.voxels)) for image in images]
        self._control2image = images[0].grid.world2index @ affine @ control.index2world
        self.field = resample_field(field, control, backend=backend).in_voxels()
        self._positions = backend.kernel(displaced_coordinates)(self._control2image, self.field)

    def advance(self, step: np.ndarray, sigma_cells: float) -> None:
        self.field = advanced(self.field, step, self._control, sigma_cells, self._backend)
        self._positions = self._backend.kernel(displaced_coordinates)(self._control2image, self.field)

    def force_towards(self, other: _Side, channel: int) -> np.ndarray:
        """Return the force on this side that raises its correlation with the other, as both now lie midway."""
        kernel = self._backend.kernel
        goal = kernel(warp_by_control_grid)(other._packed[channel], other._positions)
        mean, scale = box_mean(goal, RADIUS, self._backend), box_mean(goal * goal, RADIUS, self._backend)
        kernel(window_scale)(mean, scale, NOISE_VARIANCE)
        force = np.empty_like(self.field)
        kernel(correlation_force)(
            goal, mean, scale, used_spans(scale), self._packed[channel], self._positions, NOISE_VARIANCE, force
        )
        return force


def _closing_force(scan: _Side, atlas: _Side, weights: Sequence[float]) -> np.ndarray:
    """Return the force on the atlas's side less that on the scan's.

    The sides take opposite steps along it. What the two forces share would only move the midway space itself.
    """
    total = np.zeros_like(scan.field)
    for channel, weight in enumerate(weights):
        total += np.float32(weight) * (atlas.force_towards(scan, channel) - scan.force_towards(atlas, channel))
    return total


def _control_grid(grid: Grid) -> Grid:
    """Return every other voxel of a grid, once that is padded as `correlation_force` needs."""
    shape = np.array(grid.shape)
    padded = grid.cropped(make_box([-RADIUS] * 3, shape + RADIUS + (shape + 1) % 2))
    return Grid((np.array(padded.shape) + 1) // 2, padded.index2world @ np.diag([2, 2, 2, 1]))
