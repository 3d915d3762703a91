"""Make a library, and add and remove its atlases. Nothing that a user made is ever deleted: it moves to removed/."""

import contextlib
import itertools
import os
import re
import shutil
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.catalog import downloads_folder, library_folder
from MultiAtlasSegLib.atlases.layout import (
    IMAGES,
    INITIAL,
    LABELS,
    SECOND_CHANNEL,
    TABLE_NAME,
    AtlasFiles,
    bare_id,
    find_atlases,
    find_table,
)
from MultiAtlasSegLib.atlases.naming import LabelContent, generic_name, name_labels, require_matchable
from MultiAtlasSegLib.atlases.packs import is_pack
from MultiAtlasSegLib.atlases.stored import StoredAtlas
from MultiAtlasSegLib.core.errors import InputError, SettingsError, first_names, nearest_names
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath, image_stem, image_suffix
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.io.limits import MAX_ATLASES
from MultiAtlasSegLib.io.locks import file_lock
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume

REMOVED = "removed"

_LOCK, _STAGING = ".editing-lock", ".editing"
COPIED_SUFFIXES = (".nii.gz", ".nii", ".nrrd", ".mha", ".mgz", ".mgh")  # whole in one file; the rest are converted
_VALID_ID = re.compile(
    r'(?!(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$))(?![. ])[^\x00-\x1f<>:"/\\|?*]{1,100}(?<![. ])', re.I
)

Move = tuple[Path, Path]


@dataclass(frozen=True)
class AddedAtlas:
    """`new_labels` were appended to the library's table. `replaced` is where an earlier atlas of this id now lies."""

    id: str
    new_labels: tuple[Label, ...]
    replaced: Path | None


def create_library(folder: StrPath, *, table: StrPath | None = None, progress: Progress | None = None) -> Path:
    """Make an empty library. Its label names may come from a table in any format that can be read."""
    folder = Path(folder)
    names = None if table is None else read_label_table(table, progress=progress)
    require_new_folder(folder)
    with writing(folder):
        for name in (IMAGES, LABELS):
            (folder / name).mkdir(parents=True)
    if names is not None:
        write_label_table(names, folder / TABLE_NAME)
    return folder


def add_atlas(
    library: StrPath,
    image: StrPath,
    labels: StrPath,
    *,
    atlas_id: str | None = None,
    second_channel: StrPath | None = None,
    initial_labels: StrPath | None = None,
    series: str | None = None,
    replace: bool = False,
    progress: Progress | None = None,
) -> AddedAtlas:
    """Check a labelled scan, and copy it into a library. The id is by default the image's name.

    A label map's ids are taken as the library's. A segmentation's segments are matched by name, and new names are
    appended to the table. DICOM is converted, so that no patient's details enter the library.
    """
    progress = progress or Progress()
    name = checked_id(bare_id(image_stem(image)) if atlas_id is None else atlas_id)
    second, initial = (None if path is None else Path(path) for path in (second_channel, initial_labels))
    new = StoredAtlas(AtlasFiles(name, Path(image), Path(labels), second, initial, series))
    with _editing(library, progress) as folder:
        atlases = {files.id: StoredAtlas(files) for files in find_atlases(folder).values()}
        earlier = next((atlases.pop(key) for key in list(atlases) if key.casefold() == name.casefold()), None)
        if earlier is not None and not replace:
            raise InputError(f"{folder} already has an atlas '{earlier.files.id}'. Give another id, or replace it.")
        if len(atlases) >= MAX_ATLASES:
            raise InputError(f"{folder} already holds the limit of {MAX_ATLASES} atlases. Remove one first.")
        for warning in new.facts(progress).warnings_about(new.files):
            progress.warn(warning)
        for other in atlases.values():
            if other.hashes[IMAGES] == new.hashes[IMAGES]:
                progress.warn(f"{image} is already atlas {other.files.id}, so it will vote twice. Remove one of them.")

        contents = [atlas.content(progress) for atlas in progress.part(0.2, 0.7).each(list(atlases.values()))]
        ids, new_labels, table = _extended_table(folder, contents, new.content(progress), progress)
        arriving = _stage(new, ids, folder, progress.silent())
        kept = _unused_place(folder, earlier.files.id) if earlier else None
        leaving = _moves_out(earlier.files, folder, kept) if earlier and kept else []
        if table is not None:
            _save_table(table, folder)
        with _moved(leaving + arriving):
            _require_paired(folder, name, [target for _, target in arriving])
    progress.update(1)
    return AddedAtlas(name, new_labels, kept)


def remove_atlas(library: StrPath, atlas_id: str, *, progress: Progress | None = None) -> Path:
    """Move an atlas out of use, and return the folder under removed/ that now holds it as a library of its own."""
    with _editing(library, progress or Progress()) as folder:
        atlases = find_atlases(folder)
        if atlas_id not in atlases:
            raise SettingsError(f"{folder} has no atlas '{atlas_id}'. {nearest_names(atlas_id, atlases)}")
        kept = _unused_place(folder, atlas_id)
        with _moved(_moves_out(atlases[atlas_id], folder, kept)):
            find_atlases(folder)  # the rest must still pair
    return kept


def checked_id(name: str) -> str:
    """Return an atlas's id in Unicode's composed form, or refuse one that cannot name its files."""
    name = unicodedata.normalize("NFC", name)
    if not _VALID_ID.fullmatch(name) or image_suffix(name):
        raise InputError(f"'{name}' cannot be an atlas's id: it must be a plain file name on any system. Give another.")
    return name


def require_new_folder(folder: Path) -> None:
    with writing(folder):
        if folder.exists() and (not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir())):
            raise InputError(f"{folder} already exists and is not an empty folder. Name a new one.")


@contextlib.contextmanager
def _editing(library: StrPath, progress: Progress) -> Iterator[Path]:
    folder = library_folder(library).absolute()
    if is_pack(folder):
        raise InputError(
            f"{folder} is a pack, which cannot be changed. Unzip it, change that folder, and pack it again."
        )
    if folder.resolve().is_relative_to(downloads_folder().resolve()):
        raise InputError(
            f"{folder} lies in the cache, which may be cleared at any time. Make a copy of your own with "
            f"'multiatlasseg atlases get {folder.name} -o FOLDER', and change that."
        )
    if not (folder / IMAGES).is_dir():
        raise InputError(
            f"{folder} is not a library: it has no {IMAGES}/. Make one with 'multiatlasseg atlases create'."
        )
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is read-only. Copy it, and change the copy.")
    with writing(folder), file_lock(folder / _LOCK, progress):
        shutil.rmtree(folder / _STAGING, ignore_errors=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder / _STAGING, ignore_errors=True)


def _extended_table(
    folder: Path, contents: Sequence[LabelContent], new: LabelContent, progress: Progress
) -> tuple[tuple[int, ...], tuple[Label, ...], LabelTable | None]:
    """Return the library's id of each of the new file's values, the new labels, and the table to save, if it grew."""
    table_file = find_table(folder)
    known = list(read_label_table(table_file, progress=progress)) if table_file else []
    # Ids that the other atlases' segments were given are written down first, so that the new atlas cannot shift them.
    settled = [*known, *name_labels(contents, known).added]
    naming = name_labels([*contents, new], settled)
    if table_file is None:
        require_matchable(contents, naming, folder / TABLE_NAME)
    unnamed = [str(value) for value in naming.ids[-1] if naming.table.by_id(value).name == generic_name(value)]
    if settled and unnamed:
        progress.warn(f"{new.path} holds ids that the library has no name for: {first_names(unnamed)}.")
    usual = set.intersection(*map(set, naming.ids[:-1])) if contents else set()
    if missing := [naming.table.by_id(value).name for value in sorted(usual - set(naming.ids[-1]))]:
        progress.warn(
            f"{new.path} lacks {len(missing)} of the {len(usual)} structures that every other atlas has, such as "
            f"{missing[0]}. It will vote against them. If it was limited to some structures, label them all."
        )
    table = LabelTable([*settled, *naming.added])
    return naming.ids[-1], naming.added, table if len(table) > len(known) else None


def _stage(new: StoredAtlas, ids: Sequence[int], folder: Path, progress: Progress) -> list[Move]:
    """Write the atlas's files beside the library's, and return the moves that bring them in."""
    moves = []
    for role, source in new.files.by_folder.items():
        copied = source.is_file() and image_suffix(source) in COPIED_SUFFIXES
        renumbered = role == LABELS and bool(new.facts(progress).segments)
        target = Path(role, new.files.id + (image_suffix(source) if copied and not renumbered else ".nii.gz"))
        staged = folder / _STAGING / target
        staged.parent.mkdir(parents=True)
        if renumbered:
            labels = read_label_map(source, progress=progress)
            ranks = LabelTable(Label(value, "") for value in new.facts(progress).values).encode(labels.voxels)
            write_volume(labels.with_voxels(np.array([0, *ids], np.uint32)[ranks]), staged)
        elif copied:
            shutil.copyfile(source, staged)
        elif role in (LABELS, INITIAL):
            write_volume(read_label_map(source, progress=progress), staged)
        else:
            write_volume(
                read_scan(source, series=new.files.series if role == IMAGES else None, progress=progress), staged
            )
        moves.append((staged, folder / target))
    new.require_unchanged()
    order = (SECOND_CHANNEL, INITIAL, IMAGES, LABELS)  # the pair last and together: only half a pair breaks a library
    return sorted(moves, key=lambda move: order.index(move[1].parent.name))


def _save_table(table: LabelTable, folder: Path) -> None:
    """A table that the user wrote may hold more than is read from it, so a copy of it is kept."""
    path, rewritten = folder / TABLE_NAME, folder / _STAGING / TABLE_NAME
    if path.exists():
        write_label_table(read_label_table(path, progress=Progress()), rewritten)
        if rewritten.read_bytes() != path.read_bytes():
            kept = _unused_place(folder, TABLE_NAME)
            kept.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, kept)
    write_label_table(table, path)


def _unused_place(folder: Path, name: str) -> Path:
    names = itertools.chain([name], (f"{name}.{number}" for number in itertools.count(2)))
    return next(path for path in (folder / REMOVED / name for name in names) if not os.path.lexists(path))


def _moves_out(files: AtlasFiles, folder: Path, kept: Path) -> list[Move]:
    """A data file that a header finds outside the library stays where it is. The table's copy goes along."""
    inside = [path for path in files.paths if Path(os.path.normpath(path)).is_relative_to(os.path.normpath(folder))]
    moves = [(path, kept / path.relative_to(folder)) for path in inside if os.path.lexists(path)]
    if table_file := find_table(folder):
        copy = folder / _STAGING / "kept" / table_file.name
        copy.parent.mkdir(parents=True)
        shutil.copyfile(table_file, copy)
        moves.append((copy, kept / table_file.name))
    return moves


def _require_paired(folder: Path, name: str, added: Sequence[Path]) -> None:
    strays = [path for path in find_atlases(folder)[name].paths if path not in added]
    if strays:
        raise InputError(f"{strays[0]} would become part of atlas '{name}'. Move it away, or give another id.")


@contextlib.contextmanager
def _moved(moves: Sequence[Move]) -> Iterator[None]:
    """Make every move without overwriting anything, and undo them all if one of them, or the block, fails."""
    done: list[Move] = []
    try:
        for source, target in moves:
            if os.path.lexists(target):
                raise InputError(f"{target} is in the way. Move it away, or give another id.")
            _move(source, target)
            done.append((source, target))
        yield
    except BaseException:
        for source, target in reversed(done):
            _move(target, source)
        raise


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_symlink():  # a relative link would point elsewhere from its new place
        target.symlink_to(os.path.realpath(source), target_is_directory=source.is_dir())
        source.unlink()
    else:
        shutil.move(source, target)
