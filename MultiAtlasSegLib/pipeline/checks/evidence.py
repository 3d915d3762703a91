"""What the quality check measures in labels and transforms. It works on samples, so that it adds little to a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.transforms import Transform

_AGREEMENT_SAMPLES = 400_000
_COVERAGE_SAMPLES = 150_000
_FOLD_SAMPLES = 8_000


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


@dataclass(frozen=True, eq=False)
class Coverage:
    """How much of an atlas's labels a scan covers: by code, in all, and of their length along its best covered axis."""

    by_code: np.ndarray
    share: float
    span: float

    @classmethod
    def of(cls, labels: LabelMap, scan_to_atlas: np.ndarray, grids: Sequence[Grid], code_count: int) -> Coverage:
        """Measure through an affine map. What is covered lies inside all of the grids."""
        points, codes = labelled_points(labels)
        points, inside = apply_matrix(np.linalg.inv(scan_to_atlas), points), np.ones(len(codes), bool)
        for grid in grids:
            indices = grid.to_index(points)
            inside &= ((indices >= -0.5) & (indices <= np.array(grid.shape) - 0.5)).all(axis=1)
        counts = np.bincount(codes, minlength=code_count)
        by_code = np.bincount(codes, inside, minlength=code_count) / np.where(counts > 0, counts, np.nan)
        if inside.all() or not inside.any():
            return cls(by_code, float(inside.all()), float(inside.all()))
        spans = np.ptp(points[inside], axis=0) / (np.ptp(points, axis=0) + 1e-6)
        return cls(by_code, float(inside.mean()), float(spans.max()))


def face_areas_mm2(labels: LabelMap, code_count: int) -> np.ndarray:
    """Return, by code, the area in which the structure meets the faces of its grid."""
    areas = np.zeros(code_count)
    for axis, spacing_mm in enumerate(labels.grid.spacing_mm):
        planes = np.moveaxis(labels.voxels, axis, 0)
        for face in (planes[0], planes[-1]):
            areas += np.bincount(face.ravel(), minlength=code_count) * labels.grid.voxel_volume_mm3 / spacing_mm
    return areas


def _sample_step(size: int, wanted: int) -> int:
    return max(1, round((size / wanted) ** (1 / 3)))
