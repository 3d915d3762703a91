"""Particles carried by a time-dependent velocity field, the mismatch that they cause, and the exact adjoints of both.

Fields are float32 of shape (3, nx, ny, nz), counted in cells of their control grid, with sizes of 2 or more.
Everything is linear between control points and constant beyond them.
"""

import itertools

import numpy as np


def advect(steps: np.ndarray) -> np.ndarray:
    """Return each control point's place after each of the `steps`, which have shape (times, 3, nx, ny, nz)."""
    path = np.empty_like(steps)
    points = np.indices(steps.shape[2:], np.float32).reshape(3, -1)
    for time, step in enumerate(steps):
        points = points + (_Cells(step.shape[1:], points).vectors(step) if time else step.reshape(3, -1))
        path[time] = points.reshape(step.shape)
    return path


def pull_back(steps: np.ndarray, path: np.ndarray, force: np.ndarray) -> np.ndarray:
    """Turn the derivative of an energy by the particles' last places into its derivative by the steps."""
    gradient = np.zeros_like(steps)
    pulled = np.flatnonzero(force.any(axis=0))
    momenta = force.reshape(3, -1)[:, pulled]
    for time in range(len(steps) - 1, 0, -1):
        cells = _Cells(steps.shape[2:], path[time - 1].reshape(3, -1)[:, pulled])
        cells.spread(momenta, gradient[time])
        momenta = momenta + sum(momenta[axis] * cells.sloped(steps[time, axis])[1] for axis in range(3))
    gradient[0].reshape(3, -1)[:, pulled] = momenta
    return gradient


def mismatch(
    places: np.ndarray, samples: np.ndarray, moving: np.ndarray, to_moving: np.ndarray, force: np.ndarray
) -> float:
    """Return the sum of `weight * (moving(to_moving @ places(point)) - value)^2`; add its derivative to `force`.

    `samples` has five rows: the points as indices of `places`, their values and their weights.
    """
    cells = _Cells(places.shape[1:], samples[:3])
    x, y, z = cells.vectors(places)
    matrix = to_moving.astype(np.float32)
    points = np.stack([row[0] * x + row[1] * y + row[2] * z + row[3] for row in matrix[:3]])
    values, slopes = _Cells(moving.shape, points).sloped(moving)
    residuals = values - samples[3]
    slopes *= 2 * samples[4] * residuals
    cells.spread(np.stack([a * slopes[0] + b * slopes[1] + c * slopes[2] for a, b, c in matrix[:3, :3].T]), force)
    return float((samples[4] * residuals * residuals).sum(dtype=np.float64))


class _Cells:
    """The eight control points around each of some points."""

    def __init__(self, shape: tuple[int, ...], points: np.ndarray) -> None:
        last = np.array(shape, np.float32)[:, None] - 1
        clamped = np.clip(points, 0, last)
        low = np.minimum(np.floor(clamped), last - 1)
        self._fractions, self._inside = clamped - low, clamped == points
        i, j, k = low.astype(np.intp)
        first = (i * shape[1] + j) * shape[2] + k
        self._corners = [first + (a * shape[1] + b) * shape[2] + c for a, b, c in itertools.product((0, 1), repeat=3)]

    def vectors(self, field: np.ndarray) -> np.ndarray:
        return np.stack([self._mixed([part.take(corner) for corner in self._corners]) for part in field])

    def sloped(self, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the interpolated values, and their derivatives along each axis."""
        values = [volume.take(corner) for corner in self._corners]
        slopes = np.empty_like(self._fractions)
        for axis in (2, 1, 0):
            rises = [high - low for low, high in zip(values[::2], values[1::2], strict=True)]
            values = [low + self._fractions[axis] * rise for low, rise in zip(values[::2], rises, strict=True)]
            slopes[axis] = self._mixed(rises)
        return values[0], slopes * self._inside

    def spread(self, vectors: np.ndarray, field: np.ndarray) -> None:
        """Add each point's vector to its control points: the transpose of `vectors`."""
        weights = [x * y * z for x, y, z in itertools.product(*((1 - part, part) for part in self._fractions))]
        corners, shares = np.concatenate(self._corners), np.stack(weights)
        for part, amounts in zip(field, vectors, strict=True):
            part += np.bincount(corners, (shares * amounts).ravel(), minlength=part.size).reshape(part.shape)

    def _mixed(self, values: list[np.ndarray]) -> np.ndarray:
        for fraction in self._fractions[: len(values).bit_length() - 1][::-1]:
            values = [low + fraction * (high - low) for low, high in zip(values[::2], values[1::2], strict=True)]
        return values[0]
