"""ASHS: the input of ashs_train.sh, or the atlas package that it makes.

A manifest has the rows `ID T1 TSE LEFT_LABELS RIGHT_LABELS`. A package has `train/train000/tse.nii.gz`, with
`seg_left.nii.gz` and `seg_right.nii.gz`. The labels are drawn on the TSE, a T2-weighted slab, so that is the image.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Sides, Source, names_in
from MultiAtlasSegLib.atlases.layout import listing
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import image_suffix
from MultiAtlasSegLib.io.text import read_text

DESCRIPTION = "ASHS atlases"

_COLUMNS = ("ID", "T1", "TSE", "LEFT_LABELS", "RIGHT_LABELS")
_SIDE_FILES = ("seg_{}.nii.gz", "tse_native_chunk_{}_seg.nii.gz")


def matches(source: Path) -> bool:
    return bool(_manifests(source) or _package_folders(source))


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    manifests = _manifests(source)
    if len(manifests) > 1:
        raise InputError(f"{source} has several manifests: {', '.join(map(str, manifests))}. Give one as the source.")
    if manifests:
        folders = [manifests[0].parent, source if source.is_dir() else manifests[0].absolute().parent.parent]
        cases = [_case(manifests[0], number, cells, [*folders, Path()]) for number, cells in _rows(manifests[0])]
    else:
        folders = [source / "snap", source / "final" / "snap"]
        cases = list(map(_packaged_case, _package_folders(source)))
    if not cases:
        raise InputError(f"{source} has no manifest of the rows {' '.join(_COLUMNS)}. Give that file as the source.")
    return Source(cases, names_in(folders, choices, progress), channels=True)


def _manifests(source: Path) -> list[Path]:
    beside = (path for folder in (source, source / "config") for path in listing(folder))
    files = [source] if source.is_file() else [path for path in beside if "manifest" in path.name.casefold()]
    return [path for path in files if _is_manifest(path)]


def _is_manifest(path: Path) -> bool:
    try:
        rows = [] if image_suffix(path) else _rows(path)
    except InputError:
        return False
    return any(len(cells) == len(_COLUMNS) and all(map(image_suffix, cells[1:])) for _, cells in rows)


def _rows(manifest: Path) -> list[tuple[int, list[str]]]:
    """ASHS parts the cells at white space. Its help says commas, so those count too."""
    lines = enumerate(map(str.strip, read_text(manifest, progress=Progress()).splitlines()), start=1)
    separators = re.compile(r"\s*,\s*")
    return [
        (number, separators.split(line) if line.count(",") == len(_COLUMNS) - 1 else line.split())
        for number, line in lines
        if line and not line.startswith("#")
    ]


def _case(manifest: Path, number: int, cells: Sequence[str], folders: Sequence[Path]) -> Case:
    if len(cells) != len(_COLUMNS):
        raise InputError(f"{manifest}, line {number}: expected {' '.join(_COLUMNS)}; found {len(cells)} cells.")
    t1, tse, left, right = (_locate(Path(cell), folders) for cell in cells[1:])
    scans = {"tse": ScanFile(tse), **({} if t1 == tse else {"mprage": ScanFile(t1)})}
    return Case(cells[0], scans, left if left == right else Sides(left, right))


def _locate(path: Path, folders: Sequence[Path]) -> Path:
    """A path starts wherever ASHS was run, perhaps on another machine. Find the longest ending of it that exists."""
    endings = [path, *(Path(*path.parts[start:]) for start in range(1, len(path.parts)) if path.is_absolute())]
    places = (folder / ending for ending in endings for folder in folders)
    return next((place for place in places if place.exists()), folders[1] / path)


def _package_folders(source: Path) -> list[Path]:
    folders = listing(source / "train") or listing(source / "final" / "train")
    return [folder for folder in folders if (folder / "tse.nii.gz").exists()]


def _packaged_case(folder: Path) -> Case:
    scans = {name: ScanFile(path) for name in ("tse", "mprage") if (path := folder / f"{name}.nii.gz").exists()}
    for pattern in _SIDE_FILES:
        left, right = (folder / pattern.format(side) for side in ("left", "right"))
        if left.exists() or right.exists():
            return Case(folder.name, scans, Sides(left, right))
    return Case(folder.name, scans, None)
