"""Values as SimpleITK images and back, for tests that use its filters as a peer."""

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.itk import RAS_TO_LPS, placed
from MultiAtlasSegLib.core.transforms import DisplacementField


def to_itk(volume):
    return placed(sitk.GetImageFromArray(volume.voxels.T), volume.grid)


def itk_voxels(image):
    return sitk.GetArrayFromImage(image).T


def itk_grid(image):
    index2lps = np.eye(4)
    index2lps[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    index2lps[:3, 3] = image.GetOrigin()
    return Grid(image.GetSize(), RAS_TO_LPS @ index2lps)


def field_from_itk(image):
    return DisplacementField((sitk.GetArrayViewFromImage(image) * RAS_TO_LPS.diagonal()[:3]).T, itk_grid(image))
