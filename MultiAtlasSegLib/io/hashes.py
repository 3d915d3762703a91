"""Hashes of what an input holds, whatever it is called."""

import hashlib
from pathlib import Path

from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import StrPath, companion_files, image_suffix


def content_hash(path: StrPath) -> str:
    """Return the SHA-256 of a file. That of an image in several files is the SHA-256 of their hashes.

    A DICOM folder, or one slice of it, stands for all the DICOM files that the reader would look at.
    """
    from MultiAtlasSegLib.io.dicom_files import dicom_files, is_dicom_slice

    path = Path(path)
    if path.is_dir() or is_dicom_slice(path):
        hashes = sorted(_file_hash(file) for file in dicom_files(path))
    else:
        files = [path, *companion_files(path)]
        hashes = [
            _file_hash(file) for file in sorted(files, key=lambda file: not image_suffix(file).startswith(".img"))
        ]
    return hashes[0] if len(hashes) == 1 else hashlib.sha256("".join(hashes).encode()).hexdigest()


def _file_hash(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
