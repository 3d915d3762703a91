"""Scans and label maps. They are different types, so that labels are never interpolated as intensities."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from MultiAtlasSegLib.core.grid import Box, Grid
from MultiAtlasSegLib.core.rows import optional_package


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D array on a grid. Treat `voxels` as read-only: it may be shared, or mapped from a file."""

    voxels: np.ndarray
    grid: Grid

    def __post_init__(self) -> None:
        if self.voxels.shape != self.grid.shape:
            raise ValueError(f"expected voxels of shape {self.grid.shape}; received {self.voxels.shape}")

    def with_voxels(self, voxels: np.ndarray) -> Self:
        return replace(self, voxels=voxels)

    def to_nibabel(self) -> Any:
        """Return a copy as a `nibabel.Nifti1Image`."""
        image = optional_package("nibabel").Nifti1Image(
            np.array(self.voxels), np.array(self.grid.index2world), dtype=self.voxels.dtype
        )
        image.header.set_xyzt_units("mm")
        return image

    def to_sitk(self) -> Any:
        """Return a copy as a `SimpleITK.Image`, which lies in ITK's LPS world."""
        import SimpleITK as sitk

        from MultiAtlasSegLib.core.itk import placed

        return placed(sitk.GetImageFromArray(np.ascontiguousarray(self.voxels.T)), self.grid)

    def cropped(self, box: Box) -> Self:
        """Return a C-ordered copy of a box. Where the box reaches beyond the grid, it holds zeros."""
        grid = self.grid.cropped(box)
        voxels = np.zeros(grid.shape, self.voxels.dtype)
        inside = [
            slice(min(max(part.start, 0), size), min(max(part.stop, 0), size))
            for part, size in zip(box, self.grid.shape, strict=True)
        ]
        if all(part.stop > part.start for part in inside):
            target = [slice(a.start - b.start, a.stop - b.start) for a, b in zip(inside, box, strict=True)]
            voxels[tuple(target)] = self.voxels[tuple(inside)]
        return replace(self, voxels=voxels, grid=grid)

    def canonical(self) -> Self:
        """Return the same voxels, C-ordered, with the axes nearest to right, anterior and superior."""
        order, flips = self.grid.canonical_axes()
        voxels = np.flip(self.voxels.transpose(order), tuple(axis for axis, flip in enumerate(flips) if flip))
        return replace(self, voxels=np.ascontiguousarray(voxels), grid=self.grid.canonical())


@dataclass(frozen=True, eq=False)
class Scan(Volume):
    """Intensities, or any other continuous quantity, as float32."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "voxels", np.asarray(self.voxels, dtype=np.float32))
        super().__post_init__()


@dataclass(frozen=True, eq=False)
class LabelMap(Volume):
    """Whole numbers, with 0 for the background: label ids at the library's edges, `LabelTable` codes inside it."""

    def __post_init__(self) -> None:
        if self.voxels.dtype == np.bool_:
            object.__setattr__(self, "voxels", self.voxels.astype(np.uint8))
        if not np.issubdtype(self.voxels.dtype, np.integer):
            raise ValueError(f"expected integer labels; received {self.voxels.dtype}")
        super().__post_init__()
