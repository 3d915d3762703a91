"""Choosing the reader for a file."""

from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import formats
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.files import check_input_file, reading, warn
from MultiAtlasSegLib.io.metaimage import read_metaimage
from MultiAtlasSegLib.io.mgh import read_mgh
from MultiAtlasSegLib.io.minc import read_minc
from MultiAtlasSegLib.io.nifti import read_nifti
from MultiAtlasSegLib.io.nrrd import read_nrrd
from MultiAtlasSegLib.io.stored import StoredImage, check_extent

_READERS = {"NIfTI": read_nifti, "MGH": read_mgh, "NRRD": read_nrrd, "MetaImage": read_metaimage, "MINC": read_minc}
_ARCHIVES = (".zip", ".tar", ".tgz", ".xz", ".7z", ".bz2", ".gz")


def read_stored_image(
    path: Path, *, series: str | None = None, labels: bool = False, progress: Progress | None = None
) -> StoredImage:
    """Read an image of any supported format, and pass on what its header gives cause to warn of.

    With `labels`, values are never interpolated, and a DICOM folder stands for the segmentation in it, if it has one.
    """
    with reading(path):
        if not path.is_dir():
            check_input_file(path)
        if path.is_dir() or is_dicom_file(path):
            from MultiAtlasSegLib.io.dicom import read_dicom

            image = read_dicom(path, series=series, labels=labels, progress=progress or Progress())
        else:
            image = _read_file(path)
    if not image.is_segmentation:  # which may be cropped to a few voxels
        check_extent(path, image.grid)
    for text in image.warnings:
        warn(progress, text)
    return image


def _read_file(path: Path) -> StoredImage:
    """The content decides. Where that shows no format, the reader that the name calls for says what is wrong."""
    name = formats.stored_format(path) or formats.named_format(path)
    if name in ("NRRD", "MetaImage"):
        with path.open("rb") as file:
            if file.read(2) == formats.GZIP_MAGIC:
                raise InputError(f"{path} is a gzipped {name} file. Unpack it first.")
    if name in _READERS:
        return _READERS[name](path)
    advice = "Unpack it first" if path.suffix.lower() in _ARCHIVES else "Convert it"
    raise InputError(
        f"{path} is not an image in a supported format. {advice}: "
        "NIfTI, Analyze, NRRD, MetaImage, MGH, MINC and DICOM can be read."
    )
