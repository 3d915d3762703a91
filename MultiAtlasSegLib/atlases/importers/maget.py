"""MAGeT brain's atlases, in either of its two layouts.

    input/atlases/brains/ID.mnc with input/atlases/labels/ID_labels.mnc                 MAGeTbrain
    input/atlas/ID_t1.mnc with input/atlas/ID_label_NAME.mnc, and perhaps ID_t2.mnc     antsRegistration-MAGeT

Its templates and subjects have no labels, and are passed over.
"""

from __future__ import annotations

from pathlib import Path

from MultiAtlasSegLib.atlases.importers import pairs
from MultiAtlasSegLib.atlases.importers.source import Choices, Source, names_in
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress

DESCRIPTION = "MAGeT atlases"

_PLACES = ("input/atlases", "atlases", ".", "input/atlas", "atlas")


def matches(source: Path) -> bool:
    return _atlas_folder(source) is not None


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    folder = _atlas_folder(source)
    if folder is None:
        raise InputError(f"{source} has neither input/atlases/brains nor input/atlas. Give MAGeT's project folder.")
    around = [place for place in (folder / "labels", folder, folder.parent, source) if place.is_relative_to(source)]
    names = names_in(around, choices, progress)
    if not (folder / "brains").is_dir():
        return Source(pairs.paired(*pairs.scans_and_labels(folder), choices), names, channels=True)
    brains, labels = (pairs.image_files(folder / name) for name in ("brains", "labels"))
    return Source(pairs.paired(brains, labels, choices), names)


def _atlas_folder(source: Path) -> Path | None:
    for folder in (source / place for place in _PLACES):
        if (folder / "brains").is_dir() and (folder / "labels").is_dir():
            return folder
        if folder != source and folder.name == "atlas" and pairs.matches(folder):
            return folder
    return None
