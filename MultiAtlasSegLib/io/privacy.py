"""Keeping the paths of DICOM files out of outputs: they often hold the patient's name."""

import os
from pathlib import Path


def without_paths(text: str, source: Path, name: str) -> str:
    """Replace the paths of a DICOM folder, or of a DICOM file's folder, and of all in it, by `name`."""
    folder = source if os.path.isdir(source) else source.parent
    below = [str(Path(place, entry)) for place, folders, files in os.walk(folder) for entry in (*folders, *files)]
    own = {str(folder), str(source)} - {os.curdir}
    for path in sorted((path for path in (*own, *below) if path in text), key=len, reverse=True):
        text = text.replace(path, name if path in own else f"a file of {name}")
    return text
