"""What the quality check measures. It works on samples and coarse levels, so that it adds little to a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas, WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean
from MultiAtlasSegLib.registration.pyramid import Pyramid
from MultiAtlasSegLib.registration.warping import warp_scan

_AGREEMENT_SAMPLES = 400_000
_COVERAGE_SAMPLES = 60_000
_FOLD_SAMPLES = 8_000
_LEAST_COARSE_VOXELS = 4_000
_PATTERN_RADIUS_VOXELS = 2
_LEAST_PATTERN_VOXELS = 50


def structure_agreement(fused: np.ndarray, atlases: Sequence[WarpedAtlas], code_count: int) -> np.ndarray:
    """Return each atlas's Dice with the fused codes, of shape (atlases, codes); NaN where neither has the code."""
    step = _sample_step(fused.size, _AGREEMENT_SAMPLES)
    lattice = (slice(None, None, step),) * 3
    winners = fused[lattice].ravel()
    won = np.bincount(winners, minlength=code_count)
    dice = np.full((len(atlases), code_count), np.nan)
    for row, atlas in zip(dice, atlases, strict=True):
        votes = atlas.labels.voxels[lattice].ravel()
        differ = np.flatnonzero(votes != winners)
        both = won - np.bincount(winners[differ], minlength=code_count)
        sizes = won + both + np.bincount(votes[differ], minlength=code_count)
        np.divide(2 * both, sizes, out=row, where=sizes > 0)
    dice[:, 0] = np.nan
    return dice


def known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the mean of the values that are not NaN; NaN, without a warning, where there is none."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))


def folded_share(transform: Transform, points: np.ndarray) -> float:
    """Return the share of some world points, of shape (n, 3), at which a transform turns space inside out."""
    field = transform.displacement
    if field is None or min(field.grid.shape) < 3 or not len(points):
        return 0.0
    _, ny, nz = field.grid.shape
    strides = np.array([ny * nz, nz, 1])
    indices = field.grid.to_index(points[:: len(points) // _FOLD_SAMPLES + 1])
    nodes = np.clip(np.rint(indices).astype(int), 1, np.array(field.grid.shape) - 2) @ strides
    vectors, axes = field.vectors_mm.reshape(3, -1), field.grid.index2world[:3, :3]
    a, b, c = (axes[:, n] + (vectors[:, nodes + s] - vectors[:, nodes - s]).T / 2 for n, s in enumerate(strides))
    return float(np.mean((np.cross(a, b) * c).sum(axis=1) / np.linalg.det(axes) <= 0))


def labelled_points(labels: LabelMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the world positions and the codes of an even sample of the labelled voxels."""
    step = _sample_step(labels.grid.size, _COVERAGE_SAMPLES)
    sample = labels.voxels[::step, ::step, ::step]
    return labels.grid.to_world(np.argwhere(sample) * step), sample[sample != 0]


def uncovered_shares(atlas: Atlas, scan_to_atlas: np.ndarray, grids: Sequence[Grid], code_count: int) -> np.ndarray:
    """Return, by code, the share of the atlas's structure that an affine map puts outside any of the scan's grids."""
    points, codes = labelled_points(atlas.labels)
    points, outside = apply_matrix(np.linalg.inv(scan_to_atlas), points), np.zeros(len(codes), bool)
    for grid in grids:
        indices = grid.to_index(points)
        outside |= ((indices < -0.5) | (indices > np.array(grid.shape) - 0.5)).any(axis=1)
    counts = np.bincount(codes, minlength=code_count)
    return np.asarray(np.bincount(codes, outside, minlength=code_count) / np.where(counts > 0, counts, np.nan))


def face_areas_mm2(labels: LabelMap, code_count: int) -> np.ndarray:
    """Return, by code, the area in which the structure meets the faces of its grid."""
    areas = np.zeros(code_count)
    for axis, spacing_mm in enumerate(labels.grid.spacing_mm):
        planes = np.moveaxis(labels.voxels, axis, 0)
        for face in (planes[0], planes[-1]):
            areas += np.bincount(face.ravel(), minlength=code_count) * labels.grid.voxel_volume_mm3 / spacing_mm
    return areas


@dataclass(frozen=True, eq=False)
class CoarseView:
    """An image on a coarse grid, and where it has content, away from the edge of its padding."""

    image: Scan
    inside: np.ndarray

    @classmethod
    def of_scan(cls, scan: Scan, backend: Backend) -> CoarseView:
        halvings = int(np.clip(np.log2(scan.grid.size / _LEAST_COARSE_VOXELS) // 3, 0, 2))
        image = Pyramid(scan, backend).level(halvings)
        return cls(image, _interior(warp_scan(scan, image.grid, backend=backend, extend=True), backend))

    def of_atlas(self, atlas: Pyramid, scan_to_atlas: np.ndarray, backend: Backend) -> CoarseView:
        """Return the view of an atlas on this view's grid, through an affine map."""
        grid, transform = self.image.grid, Transform(scan_to_atlas)
        image = warp_scan(atlas.near(float(grid.spacing_mm.min())), grid, transform, backend=backend)
        return CoarseView(image, _interior(warp_scan(atlas.scan, grid, transform, backend=backend), backend))

    def likeness(self, other: CoarseView, backend: Backend) -> float:
        """Return the correlation of the two views' inner patterns, from -1 to 1.

        Outlines and slow changes of brightness are left out: any two stripped brains share those, however they lie.
        """
        shared = self.inside & other.inside
        if np.count_nonzero(shared) < _LEAST_PATTERN_VOXELS:
            return 0.0
        support = box_mean(shared, _PATTERN_RADIUS_VOXELS, backend)[shared]
        first, second = (
            voxels[shared] - box_mean(voxels * shared, _PATTERN_RADIUS_VOXELS, backend)[shared] / support
            for voxels in (self.image.voxels, other.image.voxels)
        )
        spread = np.sqrt(np.square(first).sum(dtype=np.float64) * np.square(second).sum(dtype=np.float64))
        return float((first * second).sum(dtype=np.float64) / spread) if spread > 0 else 0.0


def _interior(image: Scan, backend: Backend) -> np.ndarray:
    return box_mean(image.voxels > 0, 1, backend) > 0.9


def _sample_step(size: int, wanted: int) -> int:
    return max(1, round((size / wanted) ** (1 / 3)))
