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
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.correlation import correlation_force, pack_corners
from MultiAtlasSegLib.kernels.reference.fields import accelerate, compose_step, displaced_coordinates
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian, kernel_input
from MultiAtlasSegLib.kernels.windows import RADIUS

NOISE_VARIANCE = 2e-4  # for intensities from 0 to 1; flatter windows pull less
_MOMENTUM = 0.6
_STEP_CELLS = 0.45  # at most, an iteration, before momentum: with it a step stays below one control point
_SLOWING = 0.7  # by this share the step shrinks over a level
_KNEE = 2.5


@dataclass(frozen=True)
class _Level:
    spacing_mm: float
    control: Grid
    image: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    rows: np.ndarray
    best_score: float


class CorrelationTarget:
    """A scan prepared once for any number of registrations.

    Args:
        scan: The fixed image. Its intensities and the atlases' run from 0 to 1.
        iterations: Per pyramid level, coarse to fine. The last is at the scan's resolution.
        force_sigma: The Gaussian that smooths each step, in cells of the control grid, which are two voxels wide.
        field_sigma: The Gaussian that smooths the field after each step, in cells.
    """

    def __init__(
        self,
        scan: Pyramid,
        *,
        iterations: Sequence[int],
        force_sigma: float = 0.7,
        field_sigma: float = 0.5,
        backend: Backend,
    ) -> None:
        self._backend = backend
        self._force_sigma, self._field_sigma = force_sigma, field_sigma
        self._schedule = [(_prepare(scan.level(level), backend), n) for level, n in scheduled_levels(scan, iterations)]

    def register(self, atlas: Pyramid, start: Transform, progress: Progress | None = None) -> tuple[Transform, float]:
        """Deform from `start`. Return `scan_to_atlas`, which has no folds, and the local correlation from 0 to 1."""
        progress = progress or Progress()
        displacement, similarity = start.displacement, 0.0
        for level, count in self._schedule:
            field = np.zeros((3, *level.control.shape), np.float32)
            if displacement is not None:
                field = resample_field(displacement, level.control, backend=self._backend).in_voxels()
            field, similarity = self._ascend(level, atlas.near(level.spacing_mm), start.affine, field, count, progress)
            displacement = DisplacementField.from_voxels(unfolded(field, self._backend), level.control)
        return Transform(start.affine, displacement), similarity

    def _ascend(
        self, level: _Level, atlas: Scan, affine: np.ndarray, field: np.ndarray, count: int, progress: Progress
    ) -> tuple[np.ndarray, float]:
        kernel = self._backend.kernel
        packed = kernel(pack_corners)(kernel_input(atlas.voxels))
        control2atlas = atlas.grid.world2index @ affine @ level.control.index2world
        force, velocity = np.empty_like(field), np.zeros_like(field)
        score = 0.0
        for iteration in range(count):
            progress.check()
            positions = kernel(displaced_coordinates)(control2atlas, field)
            score = kernel(correlation_force)(
                level.image, level.mean, level.scale, level.rows, packed, positions, NOISE_VARIANCE, force
            )
            push(
                velocity, force, level.control, self._force_sigma, slowed(_STEP_CELLS, iteration, count), self._backend
            )
            field = advanced(field, velocity, level.control, self._field_sigma, self._backend)
        return field, float(np.clip(score / level.best_score, 0, 1))


def slowed(step: float, iteration: int, count: int) -> float:
    return step * (1 - _SLOWING * iteration / count)


def push(velocity: np.ndarray, force: np.ndarray, control: Grid, sigma: float, step: float, backend: Backend) -> None:
    """Add a smoothed force to a velocity, in place. `step` is the longest step, in cells."""
    # Smooth by millimetres, and let the force, a slope per voxel, act alike along thick and thin axes.
    fineness = control.spacing_mm.min() / control.spacing_mm
    for axis in range(3):
        np.multiply(gaussian(force[axis], sigma * fineness, backend), np.float32(fineness[axis] ** 2), out=force[axis])
    backend.kernel(accelerate)(velocity, force, _MOMENTUM, step, _KNEE)


def advanced(field: np.ndarray, velocity: np.ndarray, control: Grid, sigma: float, backend: Backend) -> np.ndarray:
    """Return a field after one step along a velocity, smoothed. Both are counted in cells of the control grid."""
    field = backend.kernel(compose_step)(field, velocity)
    for axis in range(3):
        field[axis] = gaussian(field[axis], sigma * (control.spacing_mm.min() / control.spacing_mm), backend)
    return field


def _prepare(scan: Scan, backend: Backend) -> _Level:
    shape = np.array(scan.grid.shape)
    after = RADIUS + (shape + 1) % 2
    image = np.pad(scan.voxels, [(RADIUS, int(extra)) for extra in after], mode="edge")
    grid = scan.grid.cropped(make_box([-RADIUS] * 3, shape + after))
    mean = box_mean(image, RADIUS, backend)
    variance = np.maximum(box_mean(image * image, RADIUS, backend) - mean * mean, 0)
    inside = make_box([RADIUS] * 3, shape + RADIUS)
    scale = np.zeros_like(image)
    scale[inside] = (variance[inside] > 1e-3 * NOISE_VARIANCE) / np.sqrt(variance[inside] + NOISE_VARIANCE)
    used: np.ndarray = scale.max(axis=2) > 0
    rows = np.stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)], axis=1)
    rows *= used.any(axis=1, keepdims=True)
    control = Grid((np.array(image.shape) + 1) // 2, grid.index2world @ np.diag([2, 2, 2, 1]))
    best_score = max(float((variance * scale * scale).sum(dtype=np.float64)), 1e-6)
    return _Level(
        float(scan.grid.spacing_mm.min()), control, image, mean, scale, kernel_input(rows, np.int64), best_score
    )
