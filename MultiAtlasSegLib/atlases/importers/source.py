"""What a layout finds in a source: which files belong to each labelled scan. No voxel is read here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from MultiAtlasSegLib.atlases.layout import find_table, listing
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_tables import read_label_table

_TABLE_NAME = re.compile(r".*\.(?:lut|label|ctbl)|.*(?:label|lut|colou?r|names).*\.(?:txt|tsv|csv)", re.IGNORECASE)
_LEFT = re.compile(r"(?<![a-z0-9])(?:hemi-)?(?:left|lh|l)(?![a-z0-9])", re.IGNORECASE)
_RIGHT = re.compile(r"(?<![a-z0-9])(?:hemi-)?(?:right|rh|r)(?![a-z0-9])", re.IGNORECASE)


@dataclass(frozen=True)
class Choices:
    """What the user says of a source. Each field is the option of `atlases import` with that name."""

    layout: str | None = None
    labels: str | None = None
    image: str | None = None
    second_channel: str | None = None
    scans: Path | None = None
    table: Path | None = None
    exclude: Sequence[str] = ()


@dataclass(frozen=True)
class ScanFile:
    """A scan's file or DICOM folder. `frame` picks one volume of a 4D NIfTI file."""

    path: Path
    frame: int | None = None


@dataclass(frozen=True)
class Sides:
    """Labels in one file for each side of the body. Both may use the same ids."""

    left: Path
    right: Path


Labels = Path | Sides


@dataclass(frozen=True)
class Case:
    """One future atlas. `scans` are its images by name, such as `T1w`, with the likeliest first."""

    id: str
    scans: Mapping[str, ScanFile]
    labels: Labels | None
    initial_labels: Path | None = None


@dataclass(frozen=True)
class Source:
    """With `channels`, the layout promises that a case's scans are different contrasts in one world space."""

    cases: Sequence[Case]
    names: Sequence[Label] = field(default_factory=tuple)
    channels: bool = False


def choose(given: str | None, names: Iterable[str], *, flag: str, what: str) -> str:
    """Return the name that the user means: the same in any letter case, or the only one that has it as a part."""
    names = list(dict.fromkeys(names))
    found = names
    if given is not None:
        part = re.compile(rf"(?<![a-z0-9]){re.escape(given)}(?![a-z0-9])", re.IGNORECASE)
        found = [name for name in names if name.casefold() == given.casefold()] or list(filter(part.search, names))
    if not found:
        raise SettingsError(f"the source has no {what} '{given}'. Give {flag} one of: {', '.join(names)}.")
    if len(found) > 1:
        raise SettingsError(f"the source has several kinds of {what}: {', '.join(found)}. Choose one with {flag}.")
    return found[0]


def with_sides(files: Mapping[str, Path]) -> dict[str, Labels]:
    """Join the label files whose names differ only in left and right, under their name without the side."""
    rights = {_RIGHT.sub("", name): name for name in files if _RIGHT.search(name)}
    joined: dict[str, Labels] = dict(files)
    for name in filter(_LEFT.search, files):
        rest = _LEFT.sub("", name)
        both = re.sub(r"([-_. ])[-_. ]+", r"\1", rest).strip("-_. ") or "labels"
        if rest in rights and both not in files:
            joined[both] = Sides(files[name], files[rights[rest]])
            del joined[name], joined[rights[rest]]
    return joined


def names_in(folders: Iterable[Path], choices: Choices, progress: Progress) -> list[Label]:
    """Return the labels of the table in the first of these folders that has one, unless the user gave a table."""
    for folder in () if choices.table else dict.fromkeys(folders):
        if table := find_table(folder):
            return read_names(table, progress)
        likely = [path for path in listing(folder) if _TABLE_NAME.fullmatch(path.name) and path.is_file()]
        if len(likely) > 1:
            found = ", ".join(path.name for path in likely)
            progress.warn(f"{folder} has several files that may name the labels: {found}. Give one with --table.")
            return []
        try:
            if likely:
                return read_names(likely[0], progress)
        except InputError as error:
            progress.warn(f"{likely[0].name} is not used for the labels' names: {error}")
    return []


def read_names(path: Path, progress: Progress) -> list[Label]:
    labels = list(read_label_table(path, progress=progress))
    progress.note(f"The names are from {path}.")
    return labels
