"""The one place where the library's RAS `[i, j, k]` values become SimpleITK's LPS `[k, j, i]` images."""

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.transforms import DisplacementField

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # its own inverse


def field_to_itk(field: DisplacementField) -> sitk.Image:
    """Return a field as the float64 vector image that `sitk.DisplacementFieldTransform` takes."""
    vectors = np.ascontiguousarray(field.vectors_mm.T * RAS_TO_LPS.diagonal()[:3])
    return placed(sitk.GetImageFromArray(vectors, isVector=True), field.grid)


def placed(image: sitk.Image, grid: Grid) -> sitk.Image:
    """Give an image the geometry of a grid, and return it."""
    index2lps = RAS_TO_LPS @ grid.index2world
    image.SetSpacing(grid.spacing_mm.tolist())
    image.SetDirection((index2lps[:3, :3] / grid.spacing_mm).ravel().tolist())
    image.SetOrigin(index2lps[:3, 3].tolist())
    return image
