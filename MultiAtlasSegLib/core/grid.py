"""Where voxels lie in the world. The world is RAS, in millimetres, everywhere inside the library."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Box = tuple[slice, slice, slice]
_THICK_SLICES = 1.9  # times the voxel size in the plane


@dataclass(frozen=True, eq=False, init=False)
class Grid:
    """A lattice of voxel centres: `voxels[i, j, k]` lies at `index2world @ (i, j, k, 1)`."""

    shape: tuple[int, int, int]
    index2world: np.ndarray

    def __init__(self, shape: Sequence[int] | np.ndarray, index2world: ArrayLike) -> None:
        matrix = np.array(index2world, dtype=np.float64)
        if len(shape) != 3 or min(shape) < 1:
            raise ValueError(f"a grid needs three positive sizes; received {tuple(shape)}")
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.det(matrix[:3, :3]) == 0:
            raise ValueError(f"a grid needs an invertible 4x4 matrix; received {matrix.tolist()}")
        matrix.flags.writeable = False
        object.__setattr__(self, "shape", tuple(int(size) for size in shape))
        object.__setattr__(self, "index2world", matrix)

    @property
    def world2index(self) -> np.ndarray:
        return np.linalg.inv(self.index2world)

    @property
    def spacing_mm(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.index2world[:3, :3], axis=0))

    @property
    def voxel_volume_mm3(self) -> float:
        return abs(float(np.linalg.det(self.index2world[:3, :3])))

    @property
    def slice_normal(self) -> np.ndarray | None:
        """The direction of the thickest axis, if the slices are thick."""
        spacing_mm = self.spacing_mm
        if spacing_mm.max() < _THICK_SLICES * np.median(spacing_mm):
            return None
        return np.asarray(self.index2world[:3, spacing_mm.argmax()] / spacing_mm.max())

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def centre(self) -> np.ndarray:
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def corners(self) -> np.ndarray:
        """The world positions of the eight corner voxels' centres."""
        return self.to_world(list(itertools.product(*((0, size - 1) for size in self.shape))))

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        """Map indices of shape (..., 3) to world points."""
        return apply_matrix(self.index2world, indices)

    def to_index(self, points: ArrayLike) -> np.ndarray:
        """Map world points of shape (..., 3) to continuous indices."""
        return apply_matrix(self.world2index, points)

    def matches(self, other: Grid, *, tolerance_mm: float = 1e-3) -> bool:
        """Tell whether both grids put the same indices at the same places."""
        return self.shape == other.shape and bool(np.abs(self.corners - other.corners).max() <= tolerance_mm)

    def cropped(self, box: Box) -> Grid:
        """Return the part inside a box of explicit starts and stops, which may reach beyond this grid."""
        shift = np.eye(4)
        shift[:3, 3] = [part.start for part in box]
        return Grid([part.stop - part.start for part in box], self.index2world @ shift)

    def coarsened(self, factors: ArrayLike) -> Grid:
        """Return the grid whose voxels are `factors` times as large, and which starts at the same outer corner."""
        scale = np.broadcast_to(np.asarray(factors, dtype=np.float64), 3)
        coarse2fine = np.diag([*scale, 1.0])
        coarse2fine[:3, 3] = (scale - 1) / 2
        shape = np.maximum(1, np.ceil(np.array(self.shape) / scale - 1e-6)).astype(int)
        return Grid(shape, self.index2world @ coarse2fine)

    def with_spacing(self, spacing_mm: ArrayLike) -> Grid:
        """Return a grid with these axes and this extent, at another voxel size."""
        return self.coarsened(np.asarray(spacing_mm) / self.spacing_mm)

    def canonical_axes(self) -> tuple[tuple[int, ...], tuple[bool, ...]]:
        """Return the axis order, then the flips, that bring the axes nearest to right, anterior and superior."""
        cosines = self.index2world[:3, :3] / self.spacing_mm
        order = max(itertools.permutations(range(3)), key=lambda axes: np.abs(cosines[(0, 1, 2), axes]).sum())
        return order, tuple(bool(cosines[world, axis] < 0) for world, axis in enumerate(order))

    def canonical(self) -> Grid:
        """Return the same voxel centres, indexed in the order of `canonical_axes`."""
        order, flips = self.canonical_axes()
        new2old = np.zeros((4, 4))
        new2old[3, 3] = 1
        for new, (old, flip) in enumerate(zip(order, flips, strict=True)):
            new2old[old, new] = -1 if flip else 1
            new2old[old, 3] = self.shape[old] - 1 if flip else 0
        return Grid([self.shape[axis] for axis in order], self.index2world @ new2old)

    def box_around(self, points: ArrayLike, *, margin_mm: float = 0.0) -> Box | None:
        """Return the box of this grid's voxels around some world points, or None where it misses the grid."""
        indices = self.to_index(points).reshape(-1, 3)
        margin = margin_mm / self.spacing_mm
        start = np.maximum(np.floor(indices.min(axis=0) - margin + 1e-3), 0)
        stop = np.minimum(np.ceil(indices.max(axis=0) + margin - 1e-3) + 1, self.shape)
        return make_box(start, stop) if (stop > start).all() else None


def apply_matrix(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply a 4x4 affine matrix to points of shape (..., 3)."""
    return np.asarray(np.asarray(points, dtype=np.float64) @ matrix[:3, :3].T + matrix[:3, 3])


def length_scale(matrix: np.ndarray) -> float:
    """Return by how much a 3x3 or 4x4 matrix lengthens lines, on average."""
    return float(abs(np.linalg.det(matrix[:3, :3])) ** (1 / 3))


def affine_through(linear: np.ndarray, point: ArrayLike, image: ArrayLike) -> np.ndarray:
    """Return the 4x4 matrix with this 3x3 part that takes `point` to `image`."""
    return np.vstack([np.column_stack([linear, np.asarray(image) - linear @ np.asarray(point)]), (0, 0, 0, 1)])


def make_box(start: ArrayLike, stop: ArrayLike) -> Box:
    first, last = np.asarray(start).astype(int).tolist(), np.asarray(stop).astype(int).tolist()
    return slice(first[0], last[0]), slice(first[1], last[1]), slice(first[2], last[2])


def bounding_box(mask: np.ndarray, *, margin: ArrayLike = 0) -> Box | None:
    """Return the box around a 3D array's non-zero voxels, grown by `margin` inside the array; None if all are 0."""
    plane = np.asarray(mask.any(axis=2))
    if not plane.any():
        return None
    used = [np.flatnonzero(line) for line in (plane.any(axis=1), plane.any(axis=0), mask.any(axis=(0, 1)))]
    start = np.array([indices[0] for indices in used]) - np.asarray(margin)
    stop = np.array([indices[-1] + 1 for indices in used]) + np.asarray(margin)
    return make_box(np.maximum(start, 0), np.minimum(stop, mask.shape))


def at_borders(codes: np.ndarray) -> np.ndarray:
    """Return the voxels that share a face with one of another code."""
    borders = np.zeros(codes.shape, bool)
    for axis in range(3):
        lines, marks = np.moveaxis(codes, axis, 0), np.moveaxis(borders, axis, 0)
        differ = lines[1:] != lines[:-1]
        marks[1:] |= differ
        marks[:-1] |= differ
    return borders
