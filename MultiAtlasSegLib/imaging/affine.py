"""Affine registration of images of like contrast, by Gauss-Newton on their correlation.

Headers give no start, since origins may lie anywhere. The search starts from the centres of mass, from several
tilts and shifts, and follows the best.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.affine import affine_moments
from MultiAtlasSegLib.kernels.smoothing import kernel_input

_SEARCH_VOXELS = 2_500  # the level on which starts are tried has about this many voxels; the next has 8 times more
_MOST_POINTS = 8_000
_START_TILT_DEGREES = 30
_FOLLOWED_STARTS = 2  # besides the plain one
_STIFFNESS = 0.3  # the cost of strain squared, as a share of the mismatch: it holds what the images leave open
_SEARCH_STIFFNESS = 5.0
_SEARCH_STEPS, _STEPS = 5, 12
_CONVERGED = 2e-3
_EYE = np.eye(3)
# The strain's derivative by the matrix's 12 entries is this tensor times those entries.
_HALF_DERIVATIVE = np.einsum("rs,ac,bd->abrcsd", _EYE, np.eye(3, 4), np.eye(3, 4)) / 2
_STRAIN_DERIVATIVE = (_HALF_DERIVATIVE + _HALF_DERIVATIVE.swapaxes(0, 1)).reshape(9, 12, 12)


@dataclass(frozen=True)
class _Level:
    spacing_mm: float
    points: np.ndarray  # (n, 3), from the centre of mass
    values: np.ndarray


class AffineTarget:
    """A scan prepared once for any number of affine registrations. Intensities are 0 or more, with 0 for nothing."""

    def __init__(self, scan: Pyramid, *, backend: Backend) -> None:
        self._backend = backend
        pyramid_level = max(0, round(np.log2(scan.scan.grid.size / _SEARCH_VOXELS) / 3))
        coarse = scan.level(pyramid_level)
        self._centre, self._spread_mm = _moments(coarse)
        self._levels = [self._sampled(scan.level(max(pyramid_level - finer, 0))) for finer in range(3)]

    def register(self, atlas: Pyramid, *, rotation: np.ndarray | None = None) -> tuple[Transform, float]:
        """Return `scan_to_atlas`, and the correlation that it reaches. `rotation` (3x3) is a guess at the pose."""
        search = self._levels[0]
        moving = atlas.near(search.spacing_mm)
        plain, *others = self._starts(moving, np.eye(3) if rotation is None else rotation)
        others.sort(key=lambda start: -self._refine(search, moving, start, _SEARCH_STIFFNESS, steps=0)[1])
        starts = [plain, *others[:_FOLLOWED_STARTS]]
        fits = [self._refine(search, moving, start, _SEARCH_STIFFNESS, _SEARCH_STEPS) for start in starts]
        matrix, correlation = max(fits, key=lambda fit: fit[1])
        for level in self._levels:
            matrix, correlation = self._refine(level, atlas.near(level.spacing_mm), matrix, _STIFFNESS, _STEPS)
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = matrix[:, :3], matrix[:, 3] - matrix[:, :3] @ self._centre
        return Transform(affine), correlation

    def _sampled(self, scan: Scan) -> _Level:
        chosen = np.arange(scan.grid.size)
        if len(chosen) > _MOST_POINTS:
            chosen = np.sort(np.random.default_rng(0).choice(len(chosen), _MOST_POINTS, replace=False))
        points = scan.grid.to_world(np.stack(np.unravel_index(chosen, scan.grid.shape), axis=1)) - self._centre
        return _Level(float(scan.grid.spacing_mm.min()), kernel_input(points), scan.voxels.ravel()[chosen])

    def _starts(self, moving: Scan, rotation: np.ndarray) -> list[np.ndarray]:
        centre, spread_mm = _moments(moving)
        starts = [np.column_stack([rotation, centre])]
        for axis, sign in itertools.product(range(3), (1, -1)):
            starts.append(np.column_stack([_tilt(axis, sign * _START_TILT_DEGREES) @ rotation, centre]))
            # Where one image covers less than the other, as a slab does, its centre may lie to either side.
            slack_mm = np.sqrt(3) * abs(spread_mm[axis] - self._spread_mm[axis])
            if slack_mm > 0.25 * max(spread_mm[axis], self._spread_mm[axis]):
                shifts = (sign * share * slack_mm * np.eye(3)[axis] for share in (0.5, 1.0))
                starts.extend(np.column_stack([rotation, centre + shift]) for shift in shifts)
        return starts

    def _refine(
        self, level: _Level, moving: Scan, matrix: np.ndarray, stiffness: float, steps: int
    ) -> tuple[np.ndarray, float]:
        """Improve a 3x4 matrix from centred scan points to the atlas's world. Return it and its correlation."""
        voxels = kernel_input(np.broadcast_to(moving.voxels, np.maximum(moving.grid.shape, 2)))
        world2index = moving.grid.world2index[:3]
        by_matrix = np.kron(world2index[:, :3], np.eye(4))  # d(index matrix) / d(world matrix)

        def moments_at(trial: np.ndarray) -> np.ndarray:
            to_index = world2index[:, :3] @ trial
            to_index[:, 3] += world2index[:, 3]
            return centred_moments(self._backend.kernel(affine_moments)(voxels, to_index, level.points, level.values))

        moments, stride = moments_at(matrix), 1.5  # Gauss-Newton undershoots where the residual stays large
        cost = _cost(moments, matrix, stiffness)
        for _ in range(steps):
            trial = matrix + stride * gauss_newton_step(moments, matrix, by_matrix, stiffness)
            trial_moments = moments_at(trial)
            gain = cost - _cost(trial_moments, trial, stiffness)
            if gain > 0:
                matrix, moments, cost, stride = trial, trial_moments, cost - gain, min(stride * 1.3, 3.0)
            else:
                stride /= 3
            if 0 <= gain < _CONVERGED or stride < 0.1:
                break
        return matrix, _correlation(moments)


def register_affine(scan: Scan, atlas: Scan, *, backend: Backend) -> Transform:
    """Return the affine `scan_to_atlas` between two images of like contrast."""
    return AffineTarget(Pyramid(scan, backend), backend=backend).register(Pyramid(atlas, backend))[0]


def _moments(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of mass, and the standard deviation along each world axis."""
    points = scan.grid.to_world(np.indices(scan.grid.shape).reshape(3, -1).T)
    mass = np.maximum(scan.voxels.ravel(), 0).astype(np.float64) + 1e-12
    centre = np.average(points, axis=0, weights=mass)
    return centre, np.sqrt(np.average((points - centre) ** 2, axis=0, weights=mass))


def _tilt(axis: int, degrees: float) -> np.ndarray:
    a, b = (axis + 1) % 3, (axis + 2) % 3
    rotation = np.eye(3)
    rotation[a, a] = rotation[b, b] = np.cos(np.radians(degrees))
    rotation[b, a] = np.sin(np.radians(degrees))
    rotation[a, b] = -rotation[b, a]
    return rotation


def centred_moments(moments: np.ndarray) -> np.ndarray:
    """Turn the sums of `affine_moments` into sums about their means."""
    return np.asarray(moments - moments[13, :, None] * (moments[13] / moments[13, 13]))


def _correlation(moments: np.ndarray) -> float:
    return float(moments[12, 14] / np.sqrt(max(moments[12, 12] * moments[14, 14], 1e-20)))


def _strain(matrix: np.ndarray) -> np.ndarray:
    """Return `(A^T A - I) / 2`, flat. It is 0 for a rotation."""
    linear = matrix[:, :3]
    return np.asarray((linear.T @ linear - _EYE).ravel() / 2)


def _cost(moments: np.ndarray, matrix: np.ndarray, stiffness: float) -> float:
    if not np.linalg.det(matrix[:, :3]) > 0:
        return np.inf
    correlation = _correlation(moments)
    return float(np.log(1 + 1e-6 - correlation * abs(correlation)) + stiffness * np.square(_strain(matrix)).sum())


def gauss_newton_step(moments: np.ndarray, matrix: np.ndarray, by_matrix: np.ndarray, stiffness: float) -> np.ndarray:
    """Solve for the change of the matrix in `fixed = gain * moving + offset`, with gain and offset eliminated."""
    moving_variance, fixed_variance = max(moments[12, 12], 1e-10), max(moments[14, 14], 1e-10)
    gain = max(moments[12, 14] / moving_variance, 0.1 * np.sqrt(fixed_variance / moving_variance))
    mismatch = fixed_variance * (1 + 1e-6 - _correlation(moments) ** 2)
    projected = moments - moments[12, :, None] * (moments[12] / moving_variance)
    strain, by_strain = _strain(matrix), _STRAIN_DERIVATIVE @ matrix.ravel()
    hessian = gain**2 * by_matrix.T @ projected[:12, :12] @ by_matrix / mismatch + stiffness * by_strain.T @ by_strain
    gradient = gain * by_matrix.T @ projected[:12, 14] / mismatch - stiffness * by_strain.T @ strain
    return np.linalg.solve(hessian + np.diag(1e-3 * hessian.diagonal() + 1e-9), gradient).reshape(3, 4)
