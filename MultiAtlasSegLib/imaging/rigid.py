"""Rigid registration across contrasts, by normalised mutual information (Studholme et al. 1999)."""

import numpy as np

from MultiAtlasSegLib.core.grid import apply_matrix
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import kernel_input

_BINS = 32
_POINTS = 20_000
_COARSEST_VOXELS = 25_000
_LEVELS = 3
_FIRST_STEP_VOXELS, _LAST_STEP_VOXELS = 1.0, 0.06
_MOST_SWEEPS = 60


def register_rigid(
    fixed: Scan,
    moving: Scan,
    *,
    start: np.ndarray | None = None,
    region: np.ndarray | None = None,
    backend: Backend,
    progress: Progress | None = None,
) -> Transform:
    """Return the rigid `fixed_to_moving` of two images of any contrast and range.

    `start` is a rigid 4x4 matrix; without one, the centres of mass meet. Only the fixed image's voxels in `region`
    count, and of those the ones that fall inside the moving image.
    """
    progress = progress or Progress()
    fixed_levels, moving_levels = Pyramid(_in_bins(fixed), backend), Pyramid(_in_bins(moving), backend)
    points = _sample_points(fixed, region)
    matrix = np.eye(4) if start is None else start
    if start is None:
        matrix[:3, 3] = _centre_of_mass(moving_levels.level(2)) - _centre_of_mass(fixed_levels.level(2))
    coarsest = max(0, round(np.log2(fixed.grid.size / _COARSEST_VOXELS) / 3))
    for pyramid_level in range(coarsest, max(coarsest - _LEVELS, -1), -1):
        level = fixed_levels.level(pyramid_level)
        spacing_mm = float(level.grid.spacing_mm.min())
        matrix = _climb(level, moving_levels.near(spacing_mm), points, matrix, backend, progress)
    return Transform(matrix)


def rotation_by(vector: np.ndarray) -> np.ndarray:
    """Return the 3x3 rotation about a vector, by its length in radians (Rodrigues' formula)."""
    angle = np.linalg.norm(vector)
    cross = np.cross(np.eye(3), vector)
    return np.asarray(np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / 2 / np.pi) ** 2 / 2 * cross @ cross)


def nearest_rigid(affine: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the rigid 4x4 matrix that turns as an affine one does, and agrees with it at `centre`."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    rigid = np.eye(4)
    rigid[:3, :3] = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    rigid[:3, 3] = apply_matrix(affine, centre) - rigid[:3, :3] @ centre
    return rigid


def _in_bins(scan: Scan) -> Scan:
    dark, bright = np.percentile(scan.voxels[::2, ::2, ::2], [0.5, 99.5])
    scale = (_BINS - 1.001) / (bright - dark) if bright > dark else 0.0
    return scan.with_voxels((np.clip(scan.voxels, dark, bright) - np.float32(dark)) * np.float32(scale))


def _centre_of_mass(scan: Scan) -> np.ndarray:
    indices = np.indices(scan.grid.shape).reshape(3, -1)
    return scan.grid.to_world(np.average(indices, axis=1, weights=scan.voxels.ravel() + 1e-9))


def _sample_points(fixed: Scan, region: np.ndarray | None) -> np.ndarray:
    """Return world points between the voxels. On them, interpolation would favour poses at which the grids coincide."""
    random = np.random.default_rng(0)
    flat = random.choice(fixed.grid.size if region is None else np.flatnonzero(region), _POINTS)
    indices = np.stack(np.unravel_index(np.sort(flat), fixed.grid.shape), axis=1)
    return fixed.grid.to_world(indices + random.uniform(-0.5, 0.5, indices.shape))


def _climb(
    fixed: Scan, moving: Scan, points: np.ndarray, matrix: np.ndarray, backend: Backend, progress: Progress
) -> np.ndarray:
    """Try a step each way in each of the six parameters, and halve the step once none helps."""
    centre = points.mean(axis=0)
    radius_mm = np.sqrt(np.mean(np.sum((points - centre) ** 2, axis=1)))
    columns = kernel_input(np.vstack([points.T, np.ones(len(points))]))

    def sampled(scan: Scan, to_scan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices = np.einsum("ab,bn->an", (scan.grid.world2index @ to_scan)[:3].astype(np.float32), columns)
        seen = ((indices >= -0.5) & (indices <= np.array(scan.grid.shape, np.float32)[:, None] - 0.5)).all(axis=0)
        return backend.kernel(sample_linear)(kernel_input(scan.voxels), kernel_input(indices), True), seen

    rows = np.round(sampled(fixed, np.eye(4))[0]).astype(np.intp) * _BINS
    best = _normalized_mutual_information(rows, *sampled(moving, matrix))
    voxel_mm, step = fixed.grid.spacing_mm.min(), _FIRST_STEP_VOXELS
    for _ in range(_MOST_SWEEPS):
        progress.check()
        before = best
        for direction in np.eye(6) * step * voxel_mm:
            for move in (direction, -direction):
                motion = np.eye(4)
                motion[:3, :3] = rotation_by(move[:3] / radius_mm)
                motion[:3, 3] = centre + move[3:] - motion[:3, :3] @ centre
                score = _normalized_mutual_information(rows, *sampled(moving, matrix @ motion))
                if score > best:
                    best, matrix = score, matrix @ motion
                    break
        step /= 1 if best > before else 2
        if step < _LAST_STEP_VOXELS:
            break
    return matrix


def _normalized_mutual_information(rows: np.ndarray, values: np.ndarray, seen: np.ndarray) -> float:
    """Return (H(x) + H(y)) / H(x, y). Each moving value is shared between its two bins, which keeps this smooth."""
    if seen.mean() < 0.05:
        return 0.0
    low = values.astype(np.intp)
    upper = (values - low) * seen
    joint = np.bincount(rows + low, seen - upper, _BINS**2) + np.bincount(rows + low + 1, upper, _BINS**2)
    joint = joint.reshape(_BINS, _BINS) / joint.sum()
    x, y, both = (-np.sum(p[p > 0] * np.log(p[p > 0])) for p in (joint.sum(axis=1), joint.sum(axis=0), joint))
    return float((x + y) / max(both, 1e-12))
