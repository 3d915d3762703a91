"""The cranial cavity: a smooth surface around the brain, moved out to the bone."""

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Brain
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import padding_value, zero_level
from MultiAtlasSegLib.imaging.morphology import closed, signed_distance_mm
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input
from MultiAtlasSegLib.measures.intracranial.wall import OFFSETS_MM, STEP_MM, wall_offsets_mm
from MultiAtlasSegLib.preprocessing.brain_mask import relative_size
from MultiAtlasSegLib.preprocessing.template.model import upright_grid

_SPACING_MM, _MARGIN_MM = 2.0, 16.0  # lengths are for an adult's head
_CISTERN_MM = 15.0  # the radius of a ball that bridges wide sulci and the cisterns under the brain
_SMOOTHING_MM = 3.0
_CORTEX_MM, _LEVEL_MM = 4.0, 12.0  # the brain's level is the local mean of what lies deeper than the first
_BLUR_MM = 1.0  # finer scans are blurred to this, so that the wall's place does not depend on the voxel size
_NEIGHBOURS, _THINNING = 9, 4  # lines are averaged over about a gyrus, and one in so many of these means is used
_PURE_FLUID = 0.05  # a quantile: the fluid's level matters only where it is dark, and partial volume brightens that
_PATCHES = 400
_WALL_MM = 22.0  # the scale on which the wall may depart from the brain's shape
_QUANTILE = 0.4  # a line may miss the wall and stop at the scalp, but it seldom stops short
_ROUNDS = 2
_TOLERANCE_MM = 1.5


@dataclass(frozen=True, eq=False)
class Cavity:
    """`depth` is the distance in mm below the wall.

    `cut_share` is the share of its surface that the scan lacks, and that follows the template. `wall_share` is the
    share at which the scan shows bone, within 1.5 mm in an adult.
    """

    depth: Scan
    volume_mm3: float
    cut_share: float
    wall_share: float


def cranial_cavity(scan: Scan, brain: Brain, *, backend: Backend, progress: Progress) -> Cavity:
    """Find the inside of the skull, in a head of any contrast with its raw intensities, around its brain."""
    size = relative_size(np.count_nonzero(brain.expected.voxels) * brain.expected.grid.voxel_volume_mm3)
    extent = np.concatenate(
        [part.grid.to_world(np.argwhere(part.voxels > 0)) for part in (brain.expected, brain.depth)]
    )
    grid = upright_grid(extent, _SPACING_MM * size, _MARGIN_MM * size)
    seen = _seen(scan, grid, backend)
    depth = _envelope(brain, seen, grid, size, backend)
    signal = scan.with_voxels(np.maximum(scan.voxels - np.float32(zero_level(scan)), 0))
    level = _local_mean(warp_scan(signal, grid, backend=backend), seen & (depth.voxels > _CORTEX_MM * size), backend)
    fluid = _sampled(signal, brain.ventricles_mm, backend) / _sampled(level, brain.ventricles_mm, backend)
    fluid_level = float(np.nanquantile(fluid, _PURE_FLUID)) if np.isfinite(fluid).any() else 0.0
    for _ in progress.each(range(_ROUNDS)):
        points, normals, profiles = _profiles(signal, *_surface(depth), size, backend)
        offsets_mm = size * wall_offsets_mm(profiles / _sampled(level, points, backend)[:, None], fluid_level)
        depth = depth.with_voxels(depth.voxels + _smooth_moves_mm(points, offsets_mm, grid, size, backend))
    inside = np.clip(0.5 + depth.voxels / (_SPACING_MM * size), 0, 1)
    return Cavity(
        depth,
        volume_mm3=float(inside.sum(dtype=np.float64)) * grid.voxel_volume_mm3,
        cut_share=float(np.mean(_sampled(Scan(seen, grid), points + _TOLERANCE_MM * size * normals, backend) < 0.5)),
        wall_share=float(np.mean(np.abs(offsets_mm) < _TOLERANCE_MM * size)),
    )


def _seen(scan: Scan, grid: Grid, backend: Backend) -> np.ndarray:
    """Return the voxels of a grid that lie in the scan, and not in the padding around what was scanned."""
    padding = padding_value(scan.voxels)
    content = np.ones(scan.grid.shape, bool) if padding is None else scan.voxels != padding
    seen = warp_scan(Scan(content, scan.grid), grid, backend=backend).voxels > 0.5
    # Bone may be as black as the padding, but it is thin.
    return seen if padding is None else closed(seen, grid, 3 * grid.spacing_mm[0])


def _envelope(brain: Brain, seen: np.ndarray, grid: Grid, size: float, backend: Backend) -> Scan:
    """Return the depth below a smooth surface around the brain. Beyond the scan, the template stands in for it."""
    from scipy import ndimage

    found = warp_scan(brain.depth, grid, backend=backend).voxels > 0
    expected = warp_scan(Scan(brain.expected.voxels, brain.expected.grid), grid, backend=backend).voxels > 0.5
    body = closed(np.where(ndimage.binary_erosion(seen), found, expected | (found & seen)), grid, _CISTERN_MM * size)
    return Scan(gaussian(signed_distance_mm(body, grid), _SMOOTHING_MM / _SPACING_MM, backend), grid)


def _local_mean(scan: Scan, region: np.ndarray, backend: Backend) -> Scan:
    total, weight = (gaussian(part, _LEVEL_MM / _SPACING_MM, backend) for part in (region * scan.voxels, region))
    return scan.with_voxels(np.maximum(total, 1e-20) / np.maximum(weight, 1e-20))


def _surface(depth: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Return points (n, 3) that cover the surface evenly, and its outward normals there."""
    spacing_mm = depth.grid.spacing_mm[0]
    near = np.abs(depth.voxels) < spacing_mm / 2
    slopes = np.stack([part[near] for part in np.gradient(depth.voxels, spacing_mm)], axis=1)
    steepness = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 0.5)
    normals = -slopes / steepness
    return depth.grid.to_world(np.argwhere(near)) + normals * depth.voxels[near][:, None] / steepness, normals


def _sampled(scan: Scan, points: np.ndarray, backend: Backend) -> np.ndarray:
    """Return a scan's values at world points (..., 3); NaN outside it."""
    indices = scan.grid.to_index(points.reshape(-1, 3))
    values = backend.kernel(sample_linear)(kernel_input(scan.voxels), kernel_input(indices.T), True)
    inside = ((indices >= -0.5) & (indices <= np.array(scan.grid.shape) - 0.5)).all(axis=1)
    return np.where(inside, values, np.nan).reshape(points.shape[:-1])


def _profiles(
    signal: Scan, points: np.ndarray, normals: np.ndarray, size: float, backend: Backend
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some of the points, their normals, and the mean intensities along the normals around each."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    profiles = _sampled(signal, points[:, None] + normals[:, None] * (size * OFFSETS_MM[:, None]), backend)
    tree, points, normals = KDTree(points), points[::_THINNING], normals[::_THINNING]
    profiles = profiles[tree.query(points, _NEIGHBOURS)[1]].mean(axis=1)
    own_mm = np.linalg.norm(normals @ signal.grid.index2world[:3, :3], axis=1) / (2 * size)  # half a voxel on the line
    sigmas = np.round(np.sqrt(np.maximum(_BLUR_MM**2 - own_mm**2, 0)) / STEP_MM, 1)
    for sigma in np.unique(sigmas[sigmas > 0]):
        profiles[sigmas == sigma] = ndimage.gaussian_filter1d(profiles[sigmas == sigma], sigma, truncate=2.5)
    return points, normals, profiles


def _weights(centres: np.ndarray, points: np.ndarray, sigma_mm: float) -> np.ndarray:
    """Return (centres, points) weights like a Gaussian's. Long tails let far lines count where none is near."""
    from scipy.spatial.distance import cdist

    root = 1 / (1 + cdist(centres, points, "sqeuclidean").astype(np.float32) / np.float32(6 * sigma_mm**2))
    return np.asarray(root * root * root)


def _smooth_moves_mm(
    points: np.ndarray, offsets_mm: np.ndarray, grid: Grid, size: float, backend: Backend
) -> np.ndarray:
    """Return, on a grid, how far the surface should move outwards: a local quantile of the offsets that are known."""
    order = np.argsort(offsets_mm, kind="stable")[: np.isfinite(offsets_mm).sum()]
    if not order.size:
        return np.zeros(grid.shape, np.float32)
    centres = points[:: max(len(points) // _PATCHES, 1)]
    below = np.cumsum(_weights(centres, points[order], _WALL_MM * size), axis=1)
    moves_mm = offsets_mm[order][(below >= _QUANTILE * below[:, -1:]).argmax(axis=1)]
    coarse = grid.coarsened(4)
    weights = _weights(coarse.to_world(np.argwhere(np.ones(coarse.shape))), centres, _WALL_MM * size / 3)
    field = (np.einsum("vc,c->v", weights, moves_mm.astype(np.float32)) / weights.sum(axis=1)).reshape(coarse.shape)
    return warp_scan(Scan(field, coarse), grid, backend=backend, extend=True).voxels
