"""Fast deformable registration: greedy, compositive ascent on local correlation, coarse to fine.

The field lives on a control grid half as fine as each level of the image. The scan's levels and their local sums are
made once, for all atlases.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import unfolded
from MultiAtlasSegLib.imaging.pyramid import Pyramid, scheduled_levels
from MultiAtlasSegLib.imaging.similarity import second_channel_share
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.correlation import correlation_force, pack_corners
from MultiAtlasSegLib.kernels.reference.fields import accelerate, compose_step, displaced_coordinates
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian, kernel_input
from MultiAtlasSegLib.kernels.windows import RADIUS, used_spans

NOISE_VARIANCE = 2e-4  # for intensities from 0 to 1; flatter windows pull less
_MOMENTUM = 0.6
_STEP_CELLS = 0.45  # at most, an iteration, before momentum: with it a step stays below one control point
_SLOWING = 0.7  # by this share the step shrinks over a level
_KNEE = 2.5


@dataclass(frozen=True)
class _Level:
    spacing_mm: float
    control: Grid
    weight: float
    image: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    spans: np.ndarray
    best_score: float


class CorrelationTarget:
    """A scan prepared once for any number of registrations.

    Args:
        scan: The fixed image. Its intensities and the atlases' run from 0 to 1.
        second: Its second channel, on the same grid.
        second_channel_weight: How much that channel's correlation counts beside the first's, where both are as sharp.
        hidden: 1 where the scan takes no part in the cost, on the same grid.
        iterations: Per pyramid level, coarse to fine. The last is at the scan's resolution.
        force_sigma: The Gaussian that smooths each step, in cells of the control grid, which are two voxels wide.
        field_sigma: The Gaussian that smooths the field after each step, in cells.
        coarse_field_sigma: The least such sigma on the levels that are coarser than the scan.
    """

    def __init__(
        self,
        scan: Pyramid,
        *,
        second: Pyramid | None = None,
        second_channel_weight: float = 1.0,
        hidden: Pyramid | None = None,
        iterations: Sequence[int],
        force_sigma: float = 0.7,
        field_sigma: float = 0.5,
        coarse_field_sigma: float = 0.0,
        backend: Backend,
    ) -> None:
        self._backend = backend
        self._force_sigma = force_sigma
        self._schedule: list[tuple[list[_Level], int, float]] = []
        for level, count in scheduled_levels(scan, iterations):
            channels = [(scan.level(level), 1.0)]
            if second and second_channel_weight:
                share = second_channel_share(scan.level(level).voxels, second.level(level).voxels, backend)
                channels.append((second.level(level), second_channel_weight * share))
            masked = hidden.level(level) if hidden else None
            levels = [_prepare(each, masked, weight, backend) for each, weight in channels]
            self._schedule.append((levels, count, max(field_sigma, coarse_field_sigma) if level else field_sigma))

    def register(
        self, atlas: Pyramid, start: Transform, progress: Progress | None = None, *, second: Pyramid | None = None
    ) -> tuple[Transform, float]:
        """Deform from `start`. Return `scan_to_atlas`, which has no folds, and the local correlation from 0 to 1."""
        progress = progress or Progress()
        displacement, similarity = start.displacement, 0.0
        for levels, count, sigma in self._schedule:
            control = levels[0].control
            field = np.zeros((3, *control.shape), np.float32)
            if displacement is not None:
                field = resample_field(displacement, control, backend=self._backend).in_voxels()
            moving = [each.near(levels[0].spacing_mm, start.affine) for each in (atlas, second)[: len(levels)] if each]
            field, similarity = self._ascend(levels, moving, start.affine, field, count, sigma, progress)
            displacement = DisplacementField.from_voxels(unfolded(field, self._backend), control)
        return Transform(start.affine, displacement), similarity

    def _ascend(
        self,
        levels: Sequence[_Level],
        atlas: Sequence[Scan],
        affine: np.ndarray,
        field: np.ndarray,
        count: int,
        field_sigma: float,
        progress: Progress,
    ) -> tuple[np.ndarray, float]:
        kernel, control = self._backend.kernel, levels[0].control
        packed = [kernel(pack_corners)(kernel_input(channel.voxels)) for channel in atlas]
        control2atlas = atlas[0].grid.world2index @ affine @ control.index2world
        forces, velocity, scores = np.empty((len(atlas), *field.shape), np.float32), np.zeros_like(field), [0.0]
        for iteration in range(count):
            progress.check()
            positions = kernel(displaced_coordinates)(control2atlas, field)
            scores = [
                kernel(correlation_force)(a.image, a.mean, a.scale, a.spans, moving, positions, NOISE_VARIANCE, force)
                for a, moving, force in zip(levels, packed, forces, strict=False)
            ]
            for level, force in zip(levels[1:], forces[1:], strict=False):
                forces[0] += np.float32(level.weight) * force
            push(velocity, forces[0], control, self._force_sigma, slowed(_STEP_CELLS, iteration, count), self._backend)
            field = advanced(field, velocity, control, field_sigma, self._backend)
        return field, float(np.clip(scores[0] / levels[0].best_score, 0, 1))


def slowed(step: float, iteration: int, count: int) -> float:
    return step * (1 - _SLOWING * iteration / count)


def push(velocity: np.ndarray, force: np.ndarray, control: Grid, sigma: float, step: float, backend: Backend) -> None:
    """Add a smoothed force to a velocity, in place. `step` is the longest step, in cells."""
    # Smooth by millimetres, and let the force, a slope per voxel, act alike along thick and thin axes.
    fineness = control.spacing_mm.min() / control.spacing_mm
    force = gaussian(force, sigma * fineness, backend)
    for axis in np.flatnonzero(fineness < 1):
        force[axis] *= np.float32(fineness[axis] ** 2)
    backend.kernel(accelerate)(velocity, force, _MOMENTUM, step, _KNEE)


def advanced(field: np.ndarray, velocity: np.ndarray, control: Grid, sigma: float, backend: Backend) -> np.ndarray:
    """Return a field after one step along a velocity, smoothed. Both are counted in cells of the control grid."""
    fineness = control.spacing_mm.min() / control.spacing_mm
    return gaussian(backend.kernel(compose_step)(field, velocity), sigma * fineness, backend)


def _prepare(scan: Scan, hidden: Scan | None, weight: float, backend: Backend) -> _Level:
    shape = np.array(scan.grid.shape)
    after = RADIUS + (shape + 1) % 2
    image = np.pad(scan.voxels, [(RADIUS, int(extra)) for extra in after], mode="edge")
    grid = scan.grid.cropped(make_box([-RADIUS] * 3, shape + after))
    mean = box_mean(image, RADIUS, backend)
    variance = np.maximum(box_mean(image * image, RADIUS, backend) - mean * mean, 0)
    inside = make_box([RADIUS] * 3, shape + RADIUS)
    scale = np.zeros_like(image)
    scale[inside] = (variance[inside] > 1e-3 * NOISE_VARIANCE) / np.sqrt(variance[inside] + NOISE_VARIANCE)
    if hidden is not None:  # by the share of each window that is hidden
        scale[inside] *= np.clip(1 - 4 * box_mean(hidden.voxels, RADIUS, backend), 0, 1)
    control = Grid((np.array(image.shape) + 1) // 2, grid.index2world @ np.diag([2, 2, 2, 1]))
    best_score = max(float((variance * scale * scale).sum(dtype=np.float64)), 1e-6)
    return _Level(float(scan.grid.spacing_mm.min()), control, weight, image, mean, scale, used_spans(scale), best_score)
