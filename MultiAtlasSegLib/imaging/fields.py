"""Composing and inverting displacement fields and transforms."""

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform, mix_components
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.fields import jacobian_determinant
from MultiAtlasSegLib.kernels.reference.sampling import affine_coordinates, sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input

_TOLERANCE_VOXELS = 0.005
_MOST_INVERSION_STEPS = 60
_LEAST_JACOBIAN = 0.05


def composed(first: DisplacementField, then: DisplacementField, *, backend: Backend) -> DisplacementField:
    """Return the field, on `first`'s grid, that moves a point by `first` and from there by `then`."""
    world2then = then.grid.world2index
    points = backend.kernel(affine_coordinates)(world2then @ first.grid.index2world, *first.grid.shape)
    points += mix_components(world2then, first.vectors_mm)
    onward = _sampled(then.vectors_mm, points.reshape(3, -1), backend)
    return DisplacementField(first.vectors_mm + onward.reshape(points.shape), first.grid)


def inverted(field: DisplacementField, *, backend: Backend) -> DisplacementField:
    """Return the field, on the same grid, that undoes a field without folds.

    Each voxel y looks for the x with `x + field(x) = y` by a fixed-point iteration. Its stride shrinks whenever a step
    overshoots, so the search also converges where the field stretches space to more than twice its size.
    """
    vectors = field.in_voxels()
    voxels = np.indices(field.grid.shape, np.float32).reshape(3, -1)
    sources = voxels - vectors.reshape(3, -1)
    active, points, goals = np.arange(voxels.shape[1]), sources.copy(), voxels
    stride, last_miss = np.ones(len(active), np.float32), np.zeros_like(points)
    for _ in range(_MOST_INVERSION_STEPS):
        miss = points + _sampled(vectors, points, backend) - goals
        overshot = (miss * last_miss).sum(axis=0) < 0
        stride *= np.where(overshot, np.float32(0.6), np.float32(1.1))
        points -= np.minimum(stride, 2, out=stride) * miss
        sources[:, active] = points
        keep = np.flatnonzero((miss * miss).sum(axis=0) > _TOLERANCE_VOXELS**2)
        if not len(keep):
            break
        active, stride = active[keep], stride[keep]
        points, goals, last_miss = (array.take(keep, axis=1) for array in (points, goals, miss))
    return DisplacementField.from_voxels((sources - voxels).reshape(vectors.shape), field.grid)


def inverse_transform(transform: Transform, *, backend: Backend) -> Transform:
    """Return the transform that undoes one without folds."""
    field = transform.displacement
    return after_inverse_affine(transform.affine, field and inverted(field, backend=backend))


def after_inverse_affine(affine: np.ndarray, field: DisplacementField | None) -> Transform:
    """Return the transform that undoes `affine`, then moves by `field`. Its own field's grid may be sheared."""
    if field is not None:
        grid = Grid(field.grid.shape, affine @ field.grid.index2world)
        field = DisplacementField(mix_components(affine, field.vectors_mm), grid)
    return Transform(np.linalg.inv(affine), field)


def _sampled(vectors: np.ndarray, points: np.ndarray, backend: Backend) -> np.ndarray:
    points = kernel_input(points)
    return np.stack([backend.kernel(sample_linear)(kernel_input(part), points, True) for part in vectors])


def unfolded(field: np.ndarray, backend: Backend) -> np.ndarray:
    """Smooth a field, counted in its own voxels, around any place where it folds or nearly does, until none is left."""
    for attempt in range(1, 200):
        folded = backend.kernel(jacobian_determinant)(field) < _LEAST_JACOBIAN
        if not folded.any():
            break
        blend = np.minimum(1, 20 * attempt * gaussian(folded, 1 + attempt // 10, backend))
        change = gaussian(field, 1, backend)
        change -= field
        change *= blend
        field = np.add(change, field, out=change)
    return field
