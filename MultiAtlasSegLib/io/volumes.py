"""Choosing the reader for a file."""

from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import formats
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.files import check_input_file, reading, warn
from MultiAtlasSegLib.io.metaimage import read_metaimage
from MultiAtlasSegLib.io.mgh import read_mgh
from MultiAtlasSegLib.io.nifti import read_nifti
from MultiAtlasSegLib.io.nrrd import read_nrrd
from MultiAtlasSegLib.io.stored import StoredImage, check_extent


def read_stored_image(path: Path, *, series: str | None = None, progress: Progress | None = None) -> StoredImage:
    """Read an image of any supported format, and pass on what its header gives cause to warn of."""
    with reading(path):
        if not path.is_dir():
            check_input_file(path)
        if path.is_dir() or is_dicom_file(path):
            from MultiAtlasSegLib.io.dicom import read_dicom

            image = read_dicom(path, series=series, progress=progress or Progress())
        else:
            image = _read_file(path)
    if not image.fields:  # a segmentation may be cropped to a few voxels
        check_extent(path, image.grid)
    for text in image.warnings:
        warn(progress, text)
    return image


def _read_file(path: Path) -> StoredImage:
    suffix = formats.image_suffix(path)
    if suffix in formats.NIFTI_SUFFIXES:
        return read_nifti(path)
    if suffix in formats.MGH_SUFFIXES:
        return read_mgh(path)
    if suffix in formats.NRRD_SUFFIXES:
        return read_nrrd(path)
    if suffix in formats.METAIMAGE_SUFFIXES:
        return read_metaimage(path)
    advice = "Unpack it first" if path.suffix.lower() in (".zip", ".tar", ".tgz", ".xz", ".7z") else "Convert it"
    raise InputError(
        f"{path} is not an image in a supported format. {advice}: "
        "NIfTI, Analyze, NRRD, MetaImage, MGH and DICOM can be read."
    )
