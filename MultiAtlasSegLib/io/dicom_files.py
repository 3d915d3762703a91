"""Finding DICOM files, which may have any extension or none, and opening them."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, cast

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import first_bytes, named_format, stored_format
from MultiAtlasSegLib.io.limits import MAX_DICOM_FILES
from MultiAtlasSegLib.io.stored import open_stream

if TYPE_CHECKING:
    import pydicom

# The SOP class, in the file's meta header or its data set: Segmentation, or Label Map Segmentation.
_SEGMENTATION_CLASS = re.compile(
    rb"(\x02\0\x02\0|\x08\0\x16\0)....1\.2\.840\.10008\.5\.1\.4\.1\.1\.66\.[47](?![0-9.])", re.DOTALL
)


def is_dicom_file(path: Path) -> bool:
    """Tell by its first bytes whether a file is DICOM, whatever it is called."""
    if not os.path.isfile(path) or (named_format(path) and not os.access(path, os.R_OK)):
        return False
    with reading(path):
        return stored_format(path) == "DICOM"


def is_dicom_segmentation(path: Path) -> bool:
    """Tell by its first bytes whether a file is a DICOM SEG, which stands alone, unlike a slice."""
    with reading(path):
        return is_dicom_file(path) and bool(_SEGMENTATION_CLASS.search(first_bytes(path)))


def is_dicom_slice(path: Path) -> bool:
    """Tell whether a file may be part of a DICOM scan, and so stands for the files beside it."""
    return is_dicom_file(path) and not is_dicom_segmentation(path)


def read_dataset(file: Path, *, pixels: bool = False) -> pydicom.Dataset:
    """Parse a DICOM file, gzipped or not. On a damaged one, pydicom raises errors of every kind, now or later."""
    import pydicom

    with open_stream(file) as stream:
        return pydicom.dcmread(cast(BinaryIO, stream), stop_before_pixels=not pixels, force=True)


@contextlib.contextmanager
def quiet_pydicom() -> Iterator[None]:
    """Hide the warnings of pydicom and highdicom, which quote the values in a header."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom|highdicom")
        yield


def dicom_files(path: Path) -> list[Path]:
    """Return the DICOM files in a folder and below it; for a file, those beside it."""
    whole_tree = path.is_dir() or path.name.upper() == "DICOMDIR"
    top = path if path.is_dir() else path.parent
    files: list[Path] = []
    with reading(top):
        os.listdir(top)
    for folder, subfolders, names in os.walk(top):
        subfolders[:] = sorted(name for name in subfolders if whole_tree and not name.startswith("."))
        files += [Path(folder, name) for name in sorted(names) if not name.startswith(".") or name == path.name]
        if len(files) > MAX_DICOM_FILES:
            raise InputError(
                f"{top} holds more than the limit of {MAX_DICOM_FILES:,} files. Put the series in a folder of its own."
            )
    return [file for file in files if is_dicom_file(file)]
