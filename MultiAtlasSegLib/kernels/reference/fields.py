"""Operations on displacement fields of shape (3, nx, ny, nz), float32, counted in the field's own voxels."""

import numpy as np

from MultiAtlasSegLib.kernels.reference.sampling import affine_coordinates


def accelerate(velocity: np.ndarray, force: np.ndarray, momentum: float, step: float, knee: float) -> None:
    """Let `velocity` keep `momentum` of itself, and add the force, saturated to a length below `step`.

    Saturation sets in at `knee` times the force's root mean square, so weak edges move nearly as fast as strong ones.
    """
    squares = force[0] * force[0] + force[1] * force[1] + force[2] * force[2]
    squares += np.float32(knee * knee * squares.mean(dtype=np.float64) + 1e-20)
    velocity *= np.float32(momentum)
    velocity += force * (np.float32(step) / np.sqrt(squares))


def compose_step(field: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return `step(x) + field(x + step(x))` for a step below one voxel, to first order, by upwind differences."""
    composed = field + step
    for axis in range(3):
        slopes = np.diff(field, axis=axis + 1)
        front = (slice(None),) * (axis + 1) + (slice(None, -1),)
        back = (slice(None),) * (axis + 1) + (slice(1, None),)
        composed[front] += np.maximum(step[axis][front[1:]], 0) * slopes
        slopes *= np.minimum(step[axis][back[1:]], 0)
        composed[back] += slopes
    return np.asarray(composed)


def displaced_coordinates(matrix: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Return `matrix @ (index + field, 1)` for every voxel."""
    coordinates = affine_coordinates(matrix, *field.shape[1:])
    for row in range(3):
        for column in range(3):
            coordinates[row] += np.float32(matrix[row, column]) * field[column]
    return coordinates


def jacobian_determinant(field: np.ndarray) -> np.ndarray:
    """Return the determinant of `x + field(x)` by central differences, one-sided at the edges. Sizes are 2 or more."""
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(component) for component in field)
    a, e, i = a + 1, e + 1, i + 1
    return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
