"""What the checks share. They work on samples, so that they add little to a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.errors import first_names
from MultiAtlasSegLib.core.grid import Grid, apply_matrix, length_scale
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable

_COVERAGE_SAMPLES = 150_000
_MOST_NAMES = 5

Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class AlignedAtlas:
    """An atlas's image, its affine `scan_to_atlas`, and a sample of its labels as that puts them in the scan's world.

    `points` (n, 3) have `codes`, and lie inside the scan where `is_covered`. `size_mm` is the side of a cube with the
    labels' volume there.
    """

    image: Scan
    scan_to_atlas: np.ndarray
    points: np.ndarray
    codes: np.ndarray
    is_covered: np.ndarray
    size_mm: float

    @classmethod
    def of(cls, image: Scan, labels: LabelMap, scan_to_atlas: np.ndarray, grids: Sequence[Grid]) -> AlignedAtlas:
        """What is covered lies inside all of the `grids`."""
        points, codes = labelled_points(labels)
        points, is_covered = apply_matrix(np.linalg.inv(scan_to_atlas), points), np.ones(len(codes), bool)
        for grid in grids:
            indices = grid.to_index(points)
            is_covered &= ((indices >= -0.5) & (indices <= np.array(grid.shape) - 0.5)).all(axis=1)
        size_mm = np.cbrt(np.count_nonzero(labels.voxels) * labels.grid.voxel_volume_mm3) / length_scale(scan_to_atlas)
        return cls(image, scan_to_atlas, points, codes, is_covered, float(size_mm))


def known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the mean of the values that are not NaN; NaN, without a warning, where there is none."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))


def labelled_points(labels: LabelMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the world positions and the codes of an even sample of the labelled voxels."""
    step = sample_step(labels.grid.size, _COVERAGE_SAMPLES)
    sample = labels.voxels[::step, ::step, ::step]
    return labels.grid.to_world(np.argwhere(sample) * step), sample[sample != 0]


def sample_step(size: int, wanted: int) -> int:
    return max(1, round((size / wanted) ** (1 / 3)))


def listed(codes: Iterable[int], table: LabelTable) -> str:
    """Return the names of the first few structures, and how many more there are."""
    return first_names((table.by_code(int(code)).name for code in codes), count=_MOST_NAMES)


def place(points: np.ndarray) -> Point | None:
    """Return the one of some world points, of shape (n, 3), that lies nearest to their centre."""
    if not len(points):
        return None
    x, y, z = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()].round(2).tolist()
    return x, y, z


def structures_finding(
    severity: Literal["warn", "fail"],
    code: str,
    text: str,
    codes: Iterable[int],
    table: LabelTable,
    place_mm: Point | None = None,
) -> Finding:
    """Return a finding about some structures. Their names take the place of `{}` in the text."""
    codes = list(codes)
    ids = tuple(table.by_code(int(each)).id for each in codes)
    return Finding(severity, code, text.replace("{}", listed(codes, table)), ids, place_mm)
