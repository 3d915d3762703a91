"""Finding the brain in a head of any contrast, from a template that has no skull.

One thing holds in every MRI contrast: the brain gives signal, and the bone around it gives none. That pattern is tried
at many places, tilts and sizes. The best fits are then refined, and judged, on the anatomy inside the brain, with each
tissue's intensity fitted freely. What lies outside the scan takes no part, so a slab aligns as a whole head does.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, length_scale
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import centred_moments, gauss_newton_step
from MultiAtlasSegLib.imaging.morphology import closed
from MultiAtlasSegLib.imaging.rigid import rotation_by
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.affine import affine_moments
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input
from MultiAtlasSegLib.preprocessing.outline import Tissue, locate_tissue
from MultiAtlasSegLib.preprocessing.template.appearance import (
    SHELL_MM,
    appearance_maps,
    correlation,
    fit_weights,
    weighted_sum,
)
from MultiAtlasSegLib.preprocessing.template.model import Template, sizes_near

_COARSE_MM = 4.0  # lengths are for an adult's brain
_LEVEL_MM, _CLOSING_MM = 25.0, 10.0
_DARK, _FAT = 0.35, 1.4  # of the tissue's level
_SIGNAL = 0.8  # of the tissue's level: anything brighter is just "not bone", so that fat cannot dominate
_BRIGHTEST = 2.0  # of the tissue's level, on the anatomy's levels
_TILTS_DEGREES = (
    (0, 0, 0),
    (22, 0, 0),
    (-22, 0, 0),
    (45, 0, 0),
    (-45, 0, 0),
    (0, 28, 0),
    (0, -28, 0),
    (0, 0, 28),
    (0, 0, -28),
)
_SCALES = (0.78, 0.9, 1.03)
_HEAD_LENGTH = 1.3  # a head's tissue is 1.5 to 3.5 brains
_WORST_GUESS = 2.1  # the factor by which a slab, or a background as bright as tissue, belies a brain's length
_CONVINCING = 0.9  # real heads score 1.0 to 1.6 at their own size, and up to 0.8 at any other
_RETILT_DEGREES = 20
_MOST_PLACES = 3000
_FINALISTS = 3
_STIFFNESS = 3.0  # the cost of strain squared, as a share of the mismatch
_LEAST_POINTS = 50


@dataclass(frozen=True)
class _Points:
    """Places in the template, from its centre, with the values of its appearance maps."""

    positions_mm: np.ndarray
    shares: np.ndarray

    @property
    def brain(self) -> np.ndarray:
        return np.asarray(self.shares[:3].sum(axis=0))


def find_brain(
    scan: Scan, template: Template, *, stripped: bool = False, backend: Backend, progress: Progress
) -> np.ndarray:
    """Return the affine `template_to_scan`. In a scan known to be `stripped`, the brain's edge is that to the air.

    The amount of tissue suggests a size. The other sizes are tried, nearest first, until the anatomy fits.
    """
    length = (locate_tissue(scan, backend).volume_mm3 / template.volume_mm3) ** (1 / 3)
    length /= 1 if stripped else _HEAD_LENGTH
    factor, *others = sizes_near(length)
    untried = [factor, *(other for other in others if length / _WORST_GUESS < other < length * _WORST_GUESS)]
    fits = []
    while untried:
        untried.remove(factor)
        score, matrix = _find_at_size(scan, template.scaled(factor), stripped, backend, progress)
        fits.append((score, matrix @ np.diag([factor, factor, factor, 1])))
        score, matrix = max(fits, key=lambda fit: fit[0])
        factor = sizes_near(length_scale(matrix))[0]  # a fit may grow or shrink into another size's range
        if factor not in untried:
            if score >= _CONVINCING:
                return matrix
            factor = untried[0] if untried else factor
    return fits[0][1]  # among poor fits, the best is the luckiest, and would only hide that nothing was found


def _find_at_size(
    scan: Scan, template: Template, stripped: bool, backend: Backend, progress: Progress
) -> tuple[float, np.ndarray]:
    """Return a score and `template_to_scan`, for a brain of about the template's size.

    The score adds the correlation of the anatomy deep in the brain to that of the pattern of brain and bone.
    """
    scan = resample_scan(scan, scan.grid.with_spacing(template.grid.spacing_mm.min()), backend=backend)
    tissue = locate_tissue(scan, backend)
    grid = scan.grid.with_spacing(np.maximum(scan.grid.spacing_mm, _COARSE_MM * template.size))
    scan = _levelled(scan, tissue, grid, template.size, backend)
    coarse = resample_scan(scan, grid, backend=backend)
    signal = resample_scan(scan.with_voxels(np.minimum(scan.voxels, _SIGNAL)), grid, backend=backend)
    bone = signal if stripped else _without_air(signal, template.size)

    centre = template.grid.to_world(np.argwhere(template.brain > 0.5).mean(axis=0))
    shares, depth = appearance_maps(template), template.signed_distance_mm / template.size
    blur = 0.4 * _COARSE_MM * template.size / template.grid.spacing_mm
    blurred = np.stack([gaussian(part, blur, backend) for part in shares])

    def points(maps: np.ndarray, region: np.ndarray, count: int) -> _Points:
        voxels = np.argwhere(region)
        voxels = voxels[np.sort(np.random.default_rng(0).permutation(len(voxels))[:count])]
        return _Points(kernel_input(template.grid.to_world(voxels) - centre), maps[:, *voxels.T])

    # Thinning out the core leaves about as many points in the bone as in the brain.
    layers = (depth > -SHELL_MM) & ((depth < 2 * SHELL_MM) | (np.random.default_rng(1).random(depth.shape) < 0.3))
    outline, anatomy = points(blurred, layers, 1500), points(blurred, depth > -SHELL_MM, 4000)
    core = points(blurred, depth > SHELL_MM, 4000)

    def judged(start: np.ndarray) -> tuple[float, np.ndarray]:
        progress.check()
        matrix = _refine(coarse, anatomy, start, backend, free_contrast=True)
        fit = _fit(coarse, core, matrix, backend, free_contrast=True)
        # Without a scalp, the filled air is brighter than the brain's rim, which must not count against the true place.
        return fit + max(_fit(bone, outline, matrix, backend, free_contrast=False), 0), matrix

    def finalists(image: Scan) -> list[np.ndarray]:
        starts = _starts(image, tissue.density, points(blurred, layers, 500), progress)
        fits = [_refine(image, outline, start, backend, free_contrast=False) for start in starts]
        kept: list[np.ndarray] = []
        for matrix in sorted(fits, key=lambda matrix: -_fit(image, outline, matrix, backend, free_contrast=False)):
            if all(_apart_mm(matrix, other, outline) > _COARSE_MM * template.size for other in kept):
                kept.append(matrix)
        return kept[:_FINALISTS]

    # Where the scalp gives no signal, or has been stripped, air is all that surrounds the brain.
    best = max(map(judged, finalists(bone) + ([] if stripped else finalists(signal))), key=lambda fit: fit[0])
    # A brain is round, so its outline leaves the tilt in doubt.
    turns = np.radians(_RETILT_DEGREES) * np.concatenate([np.eye(3), -np.eye(3)])
    retilted = [np.column_stack([best[1][:, :3] @ rotation_by(turn), best[1][:, 3]]) for turn in turns]
    best = max([best, *map(judged, retilted)], key=lambda fit: fit[0])
    matrix = _refine(scan, points(shares, depth > -SHELL_MM, 12_000), best[1], backend, free_contrast=True)
    affine = np.vstack([np.column_stack([matrix[:, :3], matrix[:, 3] - matrix[:, :3] @ centre]), [0, 0, 0, 1]])
    return best[0], affine


def _levelled(scan: Scan, tissue: Tissue, coarse: Grid, size: float, backend: Backend) -> Scan:
    """Divide a scan by the level of the tissue around each voxel, which removes most of any bias field."""
    voxels = np.clip((scan.voxels - tissue.floor) / (tissue.level - tissue.floor), 0, None)
    sample = resample_scan(scan.with_voxels(voxels), coarse, backend=backend).voxels
    level = np.ones_like(sample)
    sigma = _LEVEL_MM * size / coarse.spacing_mm
    for _ in range(2):
        weights = sample > _DARK * level
        total = gaussian(np.minimum(sample, _FAT * level) * weights, sigma, backend)
        level = (total + 0.01) / (gaussian(weights, sigma, backend) + 0.01)
    voxels /= resample_scan(Scan(level, coarse), scan.grid, backend=backend).voxels
    return scan.with_voxels(np.minimum(voxels, _BRIGHTEST))


def _without_air(signal: Scan, size: float) -> Scan:
    """Fill the air around the head, so that the scalp's edge cannot pass for the brain's: what stays dark is bone."""
    head = closed(signal.voxels > _DARK, signal.grid, _CLOSING_MM * size)
    from scipy import ndimage

    return signal.with_voxels(np.where(ndimage.binary_erosion(head, border_value=1), signal.voxels, _SIGNAL))


def _starts(signal: Scan, density: Scan, points: _Points, progress: Progress) -> list[np.ndarray]:
    """Return, for each tilt and size, the 3x4 matrix of the place where the pattern of brain and bone fits best."""
    grid = signal.grid
    places = np.argwhere(np.ones(grid.shape, bool)[::2, ::2, ::2]) * 2
    nearest = np.clip(np.round(density.grid.to_index(grid.to_world(places))), 0, np.array(density.grid.shape) - 1)
    fullness = density.voxels[*nearest.astype(int).T]
    chosen = np.argsort(-fullness, kind="stable")[:_MOST_PLACES]
    places = places[chosen[fullness[chosen] >= 0.6 * fullness.max()]]
    margin = int(max(_SCALES) * np.linalg.norm(points.positions_mm, axis=1).max() / grid.spacing_mm.min()) + 2
    padded = np.pad(signal.voxels, margin, constant_values=-1)
    strides = np.array(padded.strides) // padded.itemsize
    centres, pattern = (places + margin) @ strides, points.brain
    starts = []
    for tilt, scale in itertools.product(_TILTS_DEGREES, _SCALES):
        progress.check()
        linear = scale * rotation_by(np.radians(tilt))
        offsets = np.round(points.positions_mm @ (grid.world2index[:3, :3] @ linear).T).astype(int) @ strides
        values = padded.ravel().take(centres[:, None] + offsets)
        seen = (values >= 0).astype(np.float32)
        values *= seen
        count, total, squares = seen.sum(axis=1) + 1e-6, values.sum(axis=1), np.einsum("pn,pn->p", values, values)
        own, own_squares = np.einsum("pn,n->p", seen, pattern), np.einsum("pn,n->p", seen, pattern**2)
        covariance = np.einsum("pn,n->p", values, pattern) - total * own / count
        spread = np.maximum((squares - total**2 / count) * (own_squares - own**2 / count), 1e-3)
        scores = covariance / np.sqrt(spread) * _trust(count / len(pattern))
        starts.append(np.column_stack([linear, grid.to_world(places[scores.argmax()])]))
    return starts


def _trust(coverage: np.ndarray | float) -> np.ndarray:
    """A good fit comes cheap where little of the template lies in the scan."""
    return np.asarray(np.power(coverage, 0.25))


def _apart_mm(first: np.ndarray, second: np.ndarray, points: _Points) -> float:
    change = first - second
    return float(np.linalg.norm(points.positions_mm @ change[:, :3].T + change[:, 3], axis=1).mean())


def _compare(
    scan: Scan, points: _Points, matrix: np.ndarray, backend: Backend, free_contrast: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which points lie in the scan, the scan's values there, and what the template expects there."""
    to_index = scan.grid.world2index[:3] @ np.vstack([matrix, [0, 0, 0, 1]])
    indices = np.einsum("ab,nb->an", to_index[:, :3], points.positions_mm) + to_index[:, 3:]
    seen = ((indices >= -0.5) & (indices <= np.array(scan.grid.shape)[:, None] - 0.5)).all(axis=0)
    values = backend.kernel(sample_linear)(kernel_input(scan.voxels), kernel_input(indices[:, seen]), True)
    shares = points.shares[:, seen]
    return seen, values, weighted_sum(shares, fit_weights(shares, values)) if free_contrast else shares[:3].sum(axis=0)


def _fit(scan: Scan, points: _Points, matrix: np.ndarray, backend: Backend, *, free_contrast: bool) -> float:
    seen, values, expected = _compare(scan, points, matrix, backend, free_contrast)
    return float(correlation(values, expected) * _trust(seen.mean()))


def _refine(scan: Scan, points: _Points, matrix: np.ndarray, backend: Backend, *, free_contrast: bool) -> np.ndarray:
    """Raise the correlation of the scan with what the template expects, by Gauss-Newton steps."""
    world2index = scan.grid.world2index[:3]
    by_matrix = np.kron(world2index[:, :3], np.eye(4))
    for _ in range(25):
        seen, values, expected = _compare(scan, points, matrix, backend, free_contrast)
        if len(values) < _LEAST_POINTS:
            break
        to_index = world2index @ np.vstack([matrix, [0, 0, 0, 1]])
        moments = backend.kernel(affine_moments)(
            kernel_input(scan.voxels), to_index, kernel_input(points.positions_mm[seen]), kernel_input(expected)
        )
        step = 1.5 * gauss_newton_step([centred_moments(moments)], matrix, by_matrix, _STIFFNESS)
        matrix = matrix + step
        if _apart_mm(step, 0 * step, points) < 0.03 * scan.grid.spacing_mm.min():
            break
    return matrix
