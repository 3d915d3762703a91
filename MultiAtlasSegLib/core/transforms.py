"""Maps between world spaces. A registration returns `scan_to_atlas`: where in the atlas each scan point lies."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from MultiAtlasSegLib.core.grid import Grid, apply_matrix


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """RAS displacements of shape (3, *grid.shape), in float32. Linear between voxels, constant beyond the grid."""

    vectors_mm: np.ndarray
    grid: Grid

    def __post_init__(self) -> None:
        object.__setattr__(self, "vectors_mm", np.ascontiguousarray(self.vectors_mm, dtype=np.float32))
        if self.vectors_mm.shape != (3, *self.grid.shape):
            raise ValueError(f"expected vectors of shape {(3, *self.grid.shape)}; received {self.vectors_mm.shape}")

    @classmethod
    def from_voxels(cls, vectors: np.ndarray, grid: Grid) -> DisplacementField:
        """Make a field from displacements counted in voxels along the grid's own axes."""
        return cls(mix_components(grid.index2world, vectors), grid)

    def in_voxels(self) -> np.ndarray:
        """Return the displacements counted in voxels along the grid's own axes."""
        return mix_components(self.grid.world2index, self.vectors_mm)

    def at(self, points: ArrayLike) -> np.ndarray:
        """Return the displacements at world points of shape (..., 3)."""
        from scipy import ndimage

        indices = self.grid.to_index(points)
        columns = indices.reshape(-1, 3).T
        parts = [ndimage.map_coordinates(part, columns, order=1, mode="nearest") for part in self.vectors_mm]
        return np.stack(parts, axis=-1).reshape(indices.shape)

    def gradient(self) -> np.ndarray:
        """Return d(component a) / d(world axis b) at `[a, b]`, of shape (3, 3, *grid.shape), by central differences."""
        rows = []
        for part in self.vectors_mm:
            by_index = [
                np.gradient(part, axis=axis) if part.shape[axis] > 1 else np.zeros_like(part) for axis in range(3)
            ]
            rows.append(mix_components(self.grid.world2index.T, np.stack(by_index)))
        return np.stack(rows)

    def jacobian_determinant(self) -> np.ndarray:
        """Return the local change of volume of `x + displacement(x)`. A value of 0 or less is a fold."""
        matrix = self.gradient()
        for axis in range(3):
            matrix[axis, axis] += 1
        (a, b, c), (d, e, f), (g, h, i) = matrix
        return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


@dataclass(frozen=True, eq=False)
class Transform:
    """The map `x -> affine @ (x + displacement(x))` between two RAS worlds."""

    affine: np.ndarray = field(default_factory=lambda: np.eye(4))
    displacement: DisplacementField | None = None

    def __call__(self, points: ArrayLike) -> np.ndarray:
        moved = np.asarray(points, dtype=np.float64)
        if self.displacement is not None:
            moved = moved + self.displacement.at(moved)
        return apply_matrix(self.affine, moved)


def mix_components(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a matrix's upper 3x3 to float32 vectors of shape (3, ...). BLAS is avoided: its sums depend on threads."""
    mixed = np.zeros(vectors.shape, np.float32)
    for row, column in zip(*np.nonzero(matrix[:3, :3]), strict=True):
        mixed[row] += np.float32(matrix[row, column]) * vectors[column]
    return mixed
