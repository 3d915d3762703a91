"""Affine registration of images of like contrast, by Gauss-Newton on their correlation.

Headers give no start, since origins may lie anywhere. The search starts from the centres of mass, from several
tilts and shifts, and follows the best.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import apply_matrix, length_scale
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import warp_labels
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.affine import affine_moments
from MultiAtlasSegLib.kernels.smoothing import kernel_input

_SEARCH_VOXELS = 2_500  # the level on which starts are tried has about this many voxels; the next has 8 times more
_MOST_POINTS = 8_000
_START_TILT_DEGREES = 30
_FOLLOWED_STARTS = 2  # besides the plain one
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
    values: list[np.ndarray]  # by channel


class AffineTarget:
    """A scan prepared once for any number of affine registrations.

    Args:
        scan: The fixed image. Intensities are 0 or more, with 0 for nothing.
        second: Its second channel, on the same grid.
        region: Non-zero where the images are to be compared, on any grid of the scan's world. Default: everywhere.
        stiffness: The cost of strain squared, as a share of the mismatch. It holds what the images leave open.
    """

    def __init__(
        self,
        scan: Pyramid,
        *,
        second: Pyramid | None = None,
        region: LabelMap | None = None,
        stiffness: float = 0.3,
        backend: Backend,
    ) -> None:
        self._backend, self._stiffness = backend, stiffness
        coarsest = max(0, round(np.log2(scan.scan.grid.size / _SEARCH_VOXELS) / 3))
        self._centre, self._spread_mm = mass_moments(scan.level(coarsest))
        channels = [scan, *([second] if second else [])]
        self._levels = [self._sampled([c.level(max(coarsest - n, 0)) for c in channels], region) for n in range(3)]

    def register(
        self,
        atlas: Pyramid,
        *,
        second: Pyramid | None = None,
        rotation: np.ndarray | None = None,
        starts: Sequence[np.ndarray] = (),
    ) -> tuple[Transform, float]:
        """Return `scan_to_atlas`, and the correlation that it reaches.

        Args:
            atlas: The moving image.
            second: Its second channel, on the same grid.
            rotation: 3x3, a guess at the pose. It may include a scale, from which strain is then counted.
            starts: Guesses at the whole 4x4 map, all of one scale, in place of `rotation` and the centres of mass.
        """
        search, channels = self._levels[0], [atlas, *([second] if second else [])]
        linear = starts[0][:3, :3] if len(starts) else np.eye(3) if rotation is None else rotation
        scale = length_scale(linear)
        moving = [channel.near(search.spacing_mm * scale) for channel in channels]
        centre, spread_mm = mass_moments(moving[0])
        plain = [self._centred(start) for start in starts] or [np.column_stack([linear, centre])]
        others = [other for start in plain for other in self._varied(start, None if len(starts) else spread_mm)]
        others.sort(key=lambda start: -self._refine(search, moving, start, scale, _SEARCH_STIFFNESS, steps=0)[1])
        followed = [*plain, *others[:_FOLLOWED_STARTS]]
        fits = [self._refine(search, moving, start, scale, _SEARCH_STIFFNESS, _SEARCH_STEPS) for start in followed]
        matrix, correlation = max(fits, key=lambda fit: fit[1])
        for level in self._levels:
            moving = [channel.near(level.spacing_mm * scale) for channel in channels]
            matrix, correlation = self._refine(level, moving, matrix, scale, self._stiffness, _STEPS)
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = matrix[:, :3], matrix[:, 3] - matrix[:, :3] @ self._centre
        return Transform(affine), correlation

    def _centred(self, affine: np.ndarray) -> np.ndarray:
        return np.column_stack([affine[:3, :3], apply_matrix(affine, self._centre)])

    def _sampled(self, channels: Sequence[Scan], region: LabelMap | None) -> _Level:
        grid = channels[0].grid
        chosen = np.arange(grid.size)
        if region is not None and (inside := warp_labels(region, grid, backend=self._backend).voxels).any():
            chosen = np.flatnonzero(inside)
        if len(chosen) > _MOST_POINTS:
            chosen = chosen[np.sort(np.random.default_rng(0).choice(len(chosen), _MOST_POINTS, replace=False))]
        points = grid.to_world(np.stack(np.unravel_index(chosen, grid.shape), axis=1)) - self._centre
        return _Level(float(grid.spacing_mm.min()), kernel_input(points), [c.voxels.ravel()[chosen] for c in channels])

    def _varied(self, start: np.ndarray, spread_mm: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield tilts of a start; and shifts too, if it rests on a moving image's centre of mass and `spread_mm`."""
        linear, centre = start[:, :3], start[:, 3]
        own_mm = self._spread_mm * length_scale(linear)
        for axis, sign in itertools.product(range(3), (1, -1)):
            yield np.column_stack([_tilt(axis, sign * _START_TILT_DEGREES) @ linear, centre])
            if spread_mm is None:
                continue
            # Where one image covers less than the other, as a slab does, its centre may lie to either side.
            slack_mm = np.sqrt(3) * abs(spread_mm[axis] - own_mm[axis])
            if slack_mm > 0.25 * max(spread_mm[axis], own_mm[axis]):
                for share in (0.5, 1.0):
                    yield np.column_stack([linear, centre + sign * share * slack_mm * _EYE[axis]])

    def _refine(
        self, level: _Level, moving: Sequence[Scan], matrix: np.ndarray, scale: float, stiffness: float, steps: int
    ) -> tuple[np.ndarray, float]:
        """Improve a 3x4 matrix from centred scan points to the atlas's world. Return it and its correlation."""
        grid, matrix = moving[0].grid, matrix / scale
        images = [kernel_input(np.broadcast_to(image.voxels, np.maximum(grid.shape, 2))) for image in moving]
        world2index = grid.world2index[:3] * (scale, scale, scale, 1)
        by_matrix = np.kron(world2index[:, :3], np.eye(4))  # d(index matrix) / d(world matrix)

        def moments_at(trial: np.ndarray) -> list[np.ndarray]:
            to_index = world2index[:, :3] @ trial
            to_index[:, 3] += world2index[:, 3]
            return [
                centred_moments(self._backend.kernel(affine_moments)(image, to_index, level.points, values))
                for image, values in zip(images, level.values, strict=False)
            ]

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
        return matrix * scale, float(np.mean([_correlation(channel) for channel in moments]))


def register_affine(scan: Scan, atlas: Scan, *, backend: Backend) -> Transform:
    """Return the affine `scan_to_atlas` between two images of like contrast."""
    return AffineTarget(Pyramid(scan, backend), backend=backend).register(Pyramid(atlas, backend))[0]


def mass_moments(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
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


def _cost(channels: Sequence[np.ndarray], matrix: np.ndarray, stiffness: float) -> float:
    if not np.linalg.det(matrix[:, :3]) > 0:
        return np.inf
    mismatch = np.mean([np.log(1 + 1e-6 - r * abs(r)) for r in map(_correlation, channels)])
    return float(mismatch + stiffness * np.square(_strain(matrix)).sum())


def gauss_newton_step(
    channels: Sequence[np.ndarray], matrix: np.ndarray, by_matrix: np.ndarray, stiffness: float
) -> np.ndarray:
    """Solve for the change of the matrix in `fixed = gain * moving + offset`, with gain and offset eliminated.

    `channels` holds the centred moments of each pair of images.
    """
    strain, by_strain = _strain(matrix), _STRAIN_DERIVATIVE @ matrix.ravel()
    hessian, gradient = stiffness * by_strain.T @ by_strain, -stiffness * by_strain.T @ strain
    for moments in channels:
        moving_variance, fixed_variance = max(moments[12, 12], 1e-10), max(moments[14, 14], 1e-10)
        gain = max(moments[12, 14] / moving_variance, 0.1 * np.sqrt(fixed_variance / moving_variance))
        mismatch = fixed_variance * (1 + 1e-6 - _correlation(moments) ** 2) * len(channels)
        projected = moments - moments[12, :, None] * (moments[12] / moving_variance)
        hessian = hessian + gain**2 * by_matrix.T @ projected[:12, :12] @ by_matrix / mismatch
        gradient = gradient + gain * by_matrix.T @ projected[:12, 14] / mismatch
    return np.linalg.solve(hessian + np.diag(1e-3 * hessian.diagonal() + 1e-9), gradient).reshape(3, 4)
