"""Deformable registration of one person's scans to their mean, by Gauss-Newton on squared differences.

Every scan is treated alike, and the displacements sum to nothing at every point. So the mean has no scan's shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform, mix_components
from MultiAtlasSegLib.imaging.fields import unfolded
from MultiAtlasSegLib.imaging.groupwise.mismatch import block_sums, mismatch
from MultiAtlasSegLib.imaging.groupwise.solver import TENSOR_ENTRIES, Deformation, Solver
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import resample_field, resample_scan, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_SMOOTHING_VOXELS = 0.6  # so that noise and linear interpolation favour no position between the voxels
_WHOLLY_KNOWN = 0.95
_MARGIN_CELLS = 3
_FEWEST_VOXELS = 100
_COARSEST_VOXELS = 20_000
_MOST_STEPS, _MOST_FINE_STEPS = 8, 6
_SETTLED_CELLS = 0.01  # the root mean square of a step, where the images have edges


@dataclass(frozen=True, eq=False)
class View:
    """One scan of a group, with intensities from 0 to 1. `known` is 1 where it may be compared, on the same grid."""

    image: Scan
    known: Scan
    mean_to_scan: Transform


def register_group(views: Sequence[View], grid: Grid, *, backend: Backend, progress: Progress) -> list[View]:
    """Return the views with displacements, found at half the resolution of the mean's `grid`. They start affine."""
    pyramid = Pyramid(Scan(np.zeros(grid.shape, np.float32), grid), backend)
    coarsest = max(1, round(np.log2(grid.size / _COARSEST_VOXELS) / 3))
    for pyramid_level in progress.each(range(coarsest, 0, -1)):
        level = _Level(views, pyramid.level(pyramid_level).grid, backend)
        views = level.views(level.fit(None, _MOST_STEPS, progress))
    return list(views)


def refine_group(
    views: Sequence[View],
    grid: Grid,
    regions: Sequence[tuple[np.ndarray, np.ndarray]],
    count: int,
    *,
    backend: Backend,
    progress: Progress,
) -> tuple[list[View], np.ndarray]:
    """Register at the resolution of `grid`, and let each region change its volume as a whole.

    Args:
        views: The scans, nearly registered.
        grid: All or part of the mean's grid.
        regions: Pairs of arrays on `grid`: a region's number below `count`, and its share of the voxel. 0 is no region.

    Returns:
        The views, and factors of shape (views, count). A region's volume in a scan is its factor times the sum of its
        shares times the Jacobian determinant. The factor restores what the field's cells blur across its border.
    """
    level = _Level(views, grid, backend)
    shares = level.shares(regions, count)
    found = level.fit(shares, _MOST_FINE_STEPS, progress)
    sizes, factors = np.maximum(np.asarray(shares.sum(axis=0)).ravel(), 1e-6), []
    for each in found:
        flow = each.total - each.smooth
        divergence = sum(np.gradient(flow[axis], level.spacing[axis], axis=axis) for axis in range(3))
        # A periodic field cannot gain volume, so all of it gives up what the regions gain.
        intended = each.expansions - np.sum(each.expansions * sizes) / level.control.size
        factors.append(np.exp((intended - shares.T @ np.ravel(divergence) / sizes) * (sizes > 1e-6)))
    return level.views(found), np.array(factors)


class _Level:
    """The group on one grid, with a control grid whose cells are two of its finest voxels wide."""

    def __init__(self, views: Sequence[View], grid: Grid, backend: Backend) -> None:
        from scipy import fft

        self._views, self._grid, self._backend = views, grid, backend
        self._block = np.where(grid.spacing_mm < np.sqrt(2) * grid.spacing_mm.min(), 2, 1)
        cells = grid.coarsened(self._block)
        shape = np.array([fft.next_fast_len(size + 2 * _MARGIN_CELLS, real=True) for size in cells.shape])
        before = (shape - cells.shape) // 2
        self.control, self._inner = (
            cells.cropped(make_box(-before, shape - before)),
            make_box(before, before + cells.shape),
        )
        self._cell_mm = float(np.cbrt(cells.voxel_volume_mm3))
        self.spacing = cells.spacing_mm / self._cell_mm
        self._axes = cells.index2world[:3, :3] / self.spacing  # from the solver's units to the world
        self._images = [self._smoothed(view) for view in views]

    def fit(self, regions: csr_matrix | None, steps: int, progress: Progress) -> list[Deformation]:
        solver, found = Solver(self.control.shape, self.spacing, regions), []
        for view in self._views:
            field = np.zeros((3, *self.control.shape), np.float32)
            if (given := view.mean_to_scan.displacement) is not None:
                vectors_mm = resample_field(given, self.control, backend=self._backend).vectors_mm
                field = mix_components(np.linalg.inv(self._axes), vectors_mm)
            found.append(Deformation(field, field, np.zeros(0 if regions is None else regions.shape[1])))
        for _ in progress.each(range(steps)):
            found, moved_cells = self._step(solver, found, progress)
            if moved_cells < _SETTLED_CELLS:
                break
        return found

    def views(self, found: Sequence[Deformation]) -> list[View]:
        """Return the views with these deformations, less any fold."""
        fields = (unfolded(self._field(each).in_voxels(), self._backend) for each in found)
        return [
            replace(
                view,
                mean_to_scan=Transform(view.mean_to_scan.affine, DisplacementField.from_voxels(field, self.control)),
            )
            for view, field in zip(self._views, fields, strict=True)
        ]

    def shares(self, regions: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> csr_matrix:
        """Return the share of each cell that each region fills."""
        from scipy import sparse

        total = sparse.csr_matrix((self.control.size, count), dtype=np.float32)
        for numbers, shares in regions:
            voxels = np.nonzero((numbers != 0) & (shares > 0))
            cells = [
                index // side + part.start for index, side, part in zip(voxels, self._block, self._inner, strict=True)
            ]
            places = np.ravel_multi_index(cells, self.control.shape), numbers[voxels]
            total += sparse.csr_matrix((shares[voxels] / int(self._block.prod()), places), total.shape)
        return total

    def _step(
        self, solver: Solver, found: Sequence[Deformation], progress: Progress
    ) -> tuple[list[Deformation], float]:
        """Move every scan towards the mean. Also return how far they moved."""
        backend, images, knowns = self._backend, [], []
        for view, (image, known), each in zip(self._views, self._images, found, strict=True):
            transform = Transform(view.mean_to_scan.affine, self._field(each))
            images.append(warp_scan(image, self._grid, transform, backend=backend, extend=True).voxels)
            knowns.append(warp_scan(known, self._grid, transform, backend=backend).voxels > _WHOLLY_KNOWN)
        counts = sum(known.astype(np.float32) for known in knowns)
        weights = [known + np.float32(1e-3) for known in knowns]  # keeps the mean whole where nothing is known
        total = sum(image * weight for image, weight in zip(images, weights, strict=True))
        mean = np.asarray(total / sum(weights))
        sides = (self._grid.spacing_mm / self._cell_mm).tolist()
        slopes = [np.gradient(mean, sides[a], axis=a) if mean.shape[a] > 1 else np.zeros_like(mean) for a in range(3)]

        def moved(number: int) -> tuple[Deformation, float]:
            compared = knowns[number] & (counts > 1)
            if np.count_nonzero(compared) < _FEWEST_VOXELS:
                return found[number], 0.0
            residual, own, weight = mismatch(images[number], mean, slopes, compared, backend)
            weighted = [weight * slope for slope in own]
            tensor = np.stack([self._by_cell(weighted[row] * own[column]) for row, column in TENSOR_ENTRIES])
            strength = tensor[:3].mean(axis=0)
            if not strength.any():
                return found[number], 0.0
            scale = float(np.count_nonzero(strength) / strength.sum(dtype=np.float64))
            force = np.stack([self._by_cell(each * residual) for each in weighted])
            after = solver.step(found[number], tensor * scale, force * scale, progress)
            squares = np.square(after.total - found[number].total).sum(axis=0)
            return after, float(np.sqrt(np.average(squares, weights=strength)))

        if len(found) == 2:  # the second's step is the first's, reversed
            first, distance = moved(0)
            return [first, first * -1.0], distance
        after, distances = zip(*backend.map(moved, range(len(found))), strict=True)
        drift = Deformation(*(np.mean([getattr(each, part) for each in after], axis=0) for part in vars(after[0])))
        return [each - drift for each in after], max(distances)

    def _smoothed(self, view: View) -> tuple[Scan, Scan]:
        """Return a scan, and where it is known, with about this level's resolution."""
        own, level_mm = view.image.grid, self._grid.spacing_mm.min()
        grid = own.coarsened(np.maximum(1, np.floor(level_mm / own.spacing_mm + 0.3)))
        sigma = _SMOOTHING_VOXELS * level_mm / grid.spacing_mm
        image, known = (
            gaussian(resample_scan(each, grid, backend=self._backend).voxels, sigma, self._backend)
            for each in (view.image.with_voxels(view.image.voxels * view.known.voxels), view.known)
        )
        return Scan(image / np.maximum(known, np.float32(1e-3)), grid), Scan(known, grid)

    def _field(self, deformation: Deformation) -> DisplacementField:
        return DisplacementField(mix_components(self._axes, deformation.total), self.control)

    def _by_cell(self, voxels: np.ndarray) -> np.ndarray:
        cells = np.zeros(self.control.shape, np.float32)
        cells[self._inner] = block_sums(voxels, self._block)
        return cells
