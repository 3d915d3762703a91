"""Whether the scan covers what the atlases label, in all and by structure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.quality.evidence import AlignedAtlas, structures_finding

_LEAST_COVERED_SHARE, _LEAST_COVERED_SPAN = 0.15, 0.6
_LEAST_CUT_FACE = 0.1  # of the face of a cube with the structure's volume
_LEAST_COVERAGE = 0.5
_TOUCHING_LOSS = (0.03, 0.1)  # the bounds on what a structure at the edge may lack; its volume's spread lies between


@dataclass(frozen=True, eq=False)
class Coverage:
    """How much of an atlas's labels a scan covers: by code, in all, and of their length along its best covered axis."""

    by_code: np.ndarray
    share: float
    span: float

    @classmethod
    def of(cls, atlas: AlignedAtlas, code_count: int) -> Coverage:
        points, codes, inside = atlas.points, atlas.codes, atlas.is_covered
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


def coverage_findings(coverages: Sequence[Coverage], measures: dict[str, float]) -> Iterator[Finding]:
    """Fail a small crop, which fits in many places and on either side. A slab spans the atlases, and passes."""
    share = measures["covered_share"] = float(np.median([coverage.share for coverage in coverages]))
    if share < _LEAST_COVERED_SHARE and np.median([coverage.span for coverage in coverages]) < _LEAST_COVERED_SPAN:
        yield Finding(
            "fail",
            "small-crop",
            f"the scan covers only {share:.0%} of what the atlases label, which is too little to tell where it lies. "
            "If it is a crop, use the whole scan, or atlases that are cropped alike. If it is whole, check its voxel "
            "size, and that the library is for this anatomy.",
        )


def meets_faces(labels: LabelMap, volumes_mm3: np.ndarray) -> np.ndarray:
    """Tell which structures meet the faces of their grid over a fair area."""
    return np.asarray(face_areas_mm2(labels, len(volumes_mm3)) > _LEAST_CUT_FACE * volumes_mm3 ** (2 / 3))


def cut_off(touching: np.ndarray, coverage: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Tell which structures reach beyond the scan. Touching its edge is not enough: a tight crop does that too.

    `touching` are those that meet the scan's faces but not the atlases'. `spreads` are those of the logarithms of
    their volumes in the library.
    """
    return np.asarray(coverage < np.where(touching, 1 - np.nan_to_num(spreads).clip(*_TOUCHING_LOSS), _LEAST_COVERAGE))


def cut_off_findings(cut: np.ndarray, table: LabelTable) -> Iterator[Finding]:
    if cut.any():
        text = "the edge of the scan, or of its mask, cuts off {}. Only a part is counted: do not use these volumes."
        yield structures_finding("warn", "cut-off", text, np.flatnonzero(cut), table)
