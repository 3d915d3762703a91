"""Finding DICOM files, which often have no extension, without parsing them."""

import os
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import DICOM_SUFFIXES, image_suffix
from MultiAtlasSegLib.io.limits import MAX_DICOM_FILES

# Old files have no preamble, and begin with a low element of group 0002 or 0008.
_BARE_STARTS = tuple(bytes([group, 0, element, 0]) for group in (2, 8) for element in (0, 1, 5, 8, 0x12, 0x16))


def is_dicom_file(path: Path) -> bool:
    """Tell by its first bytes whether a file is DICOM."""
    if image_suffix(path) not in ("", *DICOM_SUFFIXES) or not os.path.isfile(path):
        return False
    with reading(path), path.open("rb") as file:
        start = file.read(132)
    return len(start) == 132 and (start[128:] == b"DICM" or start.startswith(_BARE_STARTS))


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
