"""How an output comes to overlay its input in every viewer, though viewers read some headers differently."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Volume

AnyVolume = TypeVar("AnyVolume", bound=Volume)

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse
SCANNER, ALIGNED = 1, 2  # NIfTI's form codes
METRE, MILLIMETRE, MICRON = 1, 2, 3  # NIfTI's unit codes
MM_PER_UNIT = {METRE: 1000.0, MILLIMETRE: 1.0, MICRON: 0.001}
_LATTICE_TOLERANCE_VOXELS = 0.01


@dataclass(frozen=True)
class Forms:
    """The fields of a NIfTI header that place it in the world, as they are stored."""

    pixdim: tuple[float, ...]  # qfac, then the voxel's three sizes
    qform_code: int
    quaternion: tuple[float, ...]  # b, c, d, then the offset
    sform_code: int
    sform: tuple[float, ...]  # three rows of four
    unit: int = MILLIMETRE

    @classmethod
    def of(cls, index2world: np.ndarray, *, qform: np.ndarray | None = None, unit: int = MILLIMETRE) -> Forms:
        """Return the forms of a matrix. Given a `qform` of its own, ITK reads that while nibabel reads the matrix."""
        rigid = index2world if qform is None else qform
        spacing = np.linalg.norm(rigid[:3, :3], axis=0)
        left, _, right = np.linalg.svd(rigid[:3, :3] / spacing)
        rotation = left @ right  # the nearest one: a qform cannot hold shear
        qfac = math.copysign(1, np.linalg.det(rotation))
        quaternion = (*_quaternion(rotation * (1, 1, qfac)), *rigid[:3, 3])
        code = SCANNER if qform is None else ALIGNED
        return cls((qfac, *spacing), SCANNER, quaternion, code, tuple(index2world[:3].ravel()), unit)

    def sform_matrix(self) -> np.ndarray:
        return np.array([*self.sform, 0, 0, 0, 1.0]).reshape(4, 4)

    def qform_matrix(self) -> np.ndarray:
        """Method 2 of nifti1.h."""
        vector = np.array(self.quaternion[:3])
        matrix = np.eye(4)
        with np.errstate(all="ignore"):
            rest = 1 - vector @ vector
            a, (b, c, d) = (np.sqrt(rest), vector) if rest > 1e-7 else (0.0, vector / np.linalg.norm(vector))
            rotation = [
                [a * a + b * b - c * c - d * d, 2 * (b * c - a * d), 2 * (b * d + a * c)],
                [2 * (b * c + a * d), a * a + c * c - b * b - d * d, 2 * (c * d - a * b)],
                [2 * (b * d - a * c), 2 * (c * d + a * b), a * a + d * d - b * b - c * c],
            ]
            matrix[:3, :3] = np.array(rotation) * np.abs(self.pixdim[1:]) * (1, 1, -1 if self.pixdim[0] < 0 else 1)
        matrix[:3, 3] = self.quaternion[3:]
        return matrix


class FileGrid(Grid):
    """The grid of a file, which remembers how that file placed it. Grids derived from it do not.

    A NIfTI output on this grid repeats `forms`, so whichever form a program trusts, it overlays. A NRRD output has
    room for one placement, and takes `index2viewer`: where ITK, and so Slicer, shows the file. Labels that an
    ITK program made for the file lie at `index2itk`, which is the same place for every format but MINC.
    """

    forms: Forms
    index2viewer: np.ndarray
    index2itk: np.ndarray

    def __init__(
        self, grid: Grid, forms: Forms, index2viewer: np.ndarray | None = None, *, index2itk: np.ndarray | None = None
    ) -> None:
        super().__init__(grid.shape, grid.index2world)
        object.__setattr__(self, "forms", forms)
        object.__setattr__(self, "index2viewer", self.index2world if index2viewer is None else index2viewer)
        object.__setattr__(self, "index2itk", self.index2viewer if index2itk is None else index2itk)


def in_millimetres(grid: Grid, mm_per_unit: Sequence[float]) -> Grid:
    """Return the grid of a NRRD or MetaImage that names its units, which ITK and Slicer ignore."""
    if all(factor == 1 for factor in mm_per_unit):
        return grid
    scaled = Grid(grid.shape, np.diag([*mm_per_unit, 1]) @ grid.index2world)
    return FileGrid(scaled, Forms.of(scaled.index2world), grid.index2world)


def viewer_matrix(grid: Grid) -> np.ndarray:
    """Return the matrix with which Slicer shows the file that a grid came from."""
    return grid.index2viewer if isinstance(grid, FileGrid) else grid.index2world


def placed_like(volume: AnyVolume, reference: Grid) -> AnyVolume:
    """Return a volume that was drawn on a reference image in Slicer or ITK-SNAP, moved into the reference's world.

    This matters only where ITK places the reference's file elsewhere than this library does. Any other volume is
    returned as it is.
    """
    if not isinstance(reference, FileGrid) or _on_lattice(volume.grid, reference.index2world, whole=reference):
        return volume
    if not _on_lattice(volume.grid, reference.index2itk, whole=reference):
        return volume
    viewer2world = reference.index2world @ np.linalg.inv(reference.index2itk)
    return type(volume)(volume.voxels, Grid(volume.grid.shape, viewer2world @ volume.grid.index2world))


def _on_lattice(grid: Grid, index2world: np.ndarray, *, whole: Grid) -> bool:
    """Tell whether a grid's corners are voxels of the reference when that is placed by this matrix."""
    indices = Grid(whole.shape, index2world).to_index(grid.corners)
    nearest = np.rint(indices)
    inside = (nearest >= 0).all() and (nearest < whole.shape).all()
    return bool(inside and np.abs(indices - nearest).max() < _LATTICE_TOLERANCE_VOXELS)


def _quaternion(rotation: np.ndarray) -> tuple[float, ...]:
    """Return b, c and d of the unit quaternion with a >= 0, from the largest row of 4 q q^T (Shepperd's method)."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation
    products = np.array(
        [
            [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
            [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
            [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
            [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
        ]
    )
    row = products[np.argmax(products.diagonal())]
    return tuple(row[1:] / np.linalg.norm(row) * (-1 if row[0] < 0 else 1))
