"""Reading a scan. It is checked and repaired here, so that the code behind can trust it."""

from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.foreign import ImageLike, path_or_scan
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.stored import is_a_segmentation
from MultiAtlasSegLib.io.volumes import read_stored_image


def read_scan(path: ImageLike, *, series: str | None = None, progress: Progress | None = None) -> Scan:
    """Read a 3D scan, as float32 voxels on the file's own axes, with a grid in RAS millimetres.

    Args:
        path: An image file, a DICOM folder or one file of it; or an image of nibabel or SimpleITK.
        series: The number or description of one volume of a DICOM folder. Other formats ignore it.
        progress: Receives doubts about the header. Without it they are Python warnings.

    Raises:
        InputError: The file is no usable scan.
    """
    given = path_or_scan(path, "the scan", progress)
    if isinstance(given, Scan):
        return given.with_voxels(repaired_intensities(given.voxels, source="the scan"))
    path = Path(given)
    image = read_stored_image(path, series=series, progress=progress)
    if image.is_segmentation:
        raise is_a_segmentation(path)
    with reading(path):
        return Scan(repaired_intensities(image.voxels, source=path), image.grid)


def repaired_intensities(voxels: np.ndarray, *, source: StrPath) -> np.ndarray:
    """Return intensities as finite float32, or refuse an image that shows nothing.

    Tools write NaN and infinity where they have no value, so those become background: 0, unless the whole image lies
    to one side of it.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        voxels = voxels.astype(np.float32, copy=False)
    lowest, highest = voxels.min(), voxels.max()
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        finite = np.isfinite(voxels)
        if not finite.any():
            raise InputError(f"{source} is empty: every voxel is NaN or infinite. Check the step that made it.")
        lowest, highest = voxels.min(where=finite, initial=np.inf), voxels.max(where=finite, initial=-np.inf)
        voxels = np.where(finite, voxels, np.float32(0) if highest > 0 else lowest)
    if lowest == highest:
        raise InputError(f"{source} is empty or constant: every voxel is {lowest:g}. Check the step that made it.")
    return voxels
