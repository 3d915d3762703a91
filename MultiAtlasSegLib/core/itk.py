"""The one place where the library's RAS `[i, j, k]` values become SimpleITK's LPS `[k, j, i]` images, and back."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Volume
from MultiAtlasSegLib.core.transforms import DisplacementField

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse


def to_itk(volume: Volume) -> sitk.Image:
    """Return a copy of a scan or label map as a SimpleITK image at the same place."""
    return _placed(sitk.GetImageFromArray(volume.voxels.T), volume.grid)


def itk_voxels(image: sitk.Image) -> np.ndarray:
    """Return a copy of a scalar image's voxels, indexed `[i, j, k]`. It is Fortran-ordered."""
    return np.asarray(sitk.GetArrayFromImage(image).T)


def itk_grid(image: sitk.Image) -> Grid:
    index2lps = np.eye(4)
    index2lps[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    index2lps[:3, 3] = image.GetOrigin()
    return Grid(image.GetSize(), RAS_TO_LPS @ index2lps)


def field_to_itk(field: DisplacementField) -> sitk.Image:
    """Return a field as the float64 vector image that `sitk.DisplacementFieldTransform` takes."""
    vectors = np.ascontiguousarray(field.vectors_mm.T * RAS_TO_LPS.diagonal()[:3])
    return _placed(sitk.GetImageFromArray(vectors, isVector=True), field.grid)


def field_from_itk(image: sitk.Image) -> DisplacementField:
    return DisplacementField((sitk.GetArrayViewFromImage(image) * RAS_TO_LPS.diagonal()[:3]).T, itk_grid(image))


def _placed(image: sitk.Image, grid: Grid) -> sitk.Image:
    index2lps = RAS_TO_LPS @ grid.index2world
    image.SetSpacing(grid.spacing_mm.tolist())
    image.SetDirection((index2lps[:3, :3] / grid.spacing_mm).ravel().tolist())
    image.SetOrigin(index2lps[:3, 3].tolist())
    return image
