"""NRRD and MetaImage, read by SimpleITK once their headers have been checked against the limits and the file."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.itk import RAS_TO_LPS
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.files import check_input_file
from MultiAtlasSegLib.io.formats import companion_files

_QUIET = threading.Lock()


def read_metaimage(path: Path) -> stored.StoredImage:
    with itk_errors(path, "MetaImage"):
        reader = _information(path, "MetaImageIO")
        if reader.GetNumberOfComponents() > 1:
            raise stored.not_scalar(path, "RGB or vector")
        shape = stored.checked_shape(path, reader.GetSize())
        grid = stored.checked_grid(path, shape, _index2world(reader))
        data_files = companion_files(path) or [path]
        for file in data_files:
            check_input_file(file)
        with path.open("rb") as header:
            compressed = re.search(rb"CompressedData\s*=\s*[Tt1]", header.read(2**16)) is not None
        claimed = math.prod(shape) * sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        if claimed > sum(file.stat().st_size for file in data_files) * (stored.BEST_DEFLATE_RATIO if compressed else 1):
            raise stored.truncated(path, claimed)
        return stored.StoredImage(sitk.GetArrayFromImage(reader.Execute()).T.reshape(shape, order="F"), grid)


def itk_placement(path: Path, image_io: str) -> np.ndarray | None:
    """Return the matrix with which ITK places a file, or None if it cannot read the header."""
    try:
        matrix = _index2world(_information(path, image_io))
    except (RuntimeError, TypeError):
        return None
    return matrix if stored.is_usable(matrix) else None


@contextmanager
def itk_errors(path: Path, format_name: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1].strip().rstrip(".")
        raise InputError(f"{path} is not a readable {format_name} image: {cause}. Export it again.") from None


def _information(path: Path, image_io: str) -> sitk.ImageFileReader:
    reader = sitk.ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    with _QUIET:  # ITK would print its own view of a header that we have already reported on
        shown = sitk.ProcessObject.GetGlobalWarningDisplay()
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            reader.ReadImageInformation()
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shown)
    return reader


def _index2world(reader: sitk.ImageFileReader) -> np.ndarray:
    count = reader.GetDimension()
    kept = min(count, 3)
    index2lps = np.eye(4)
    with np.errstate(all="ignore"):
        index2lps[:kept, :kept] = (np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing())[:3, :3]
        index2lps[:kept, 3] = reader.GetOrigin()[:3]
        return np.asarray(RAS_TO_LPS @ index2lps)
