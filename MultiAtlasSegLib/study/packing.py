"""Packing a library into one file, with all that the cache has learned from it and validated."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.layout import find_atlases, listing
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.packs import LEARNED, SETTINGS, SUFFIX, is_pack, write_pack
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import check_output_folder
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.registry import resolved
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.segment import structure_codes
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.training import train_library
from MultiAtlasSegLib.quality.expected_dice import stored_dice_model

# Large, and of no use once the training or validation that made them has finished. Every other kind is packed.
_INTERIM_KINDS = ("registration", "corrector-examples")
_NOTICES = re.compile(r"(?:readme|licen[cs]e|copying|citation|notice)(?:\.(?:txt|md|rst|cff))?", re.IGNORECASE)


@dataclass(frozen=True)
class Packed:
    """`entries` counts the cache entries by kind. `validated` tells whether the settings have an expected Dice."""

    path: Path
    ids: tuple[str, ...]
    entries: Mapping[str, int]
    validated: bool


def pack_library(
    atlases: StrPath | AtlasLibrary,
    output: StrPath,
    *,
    settings: Settings | str = "default",
    structures: Iterable[str | int] = (),
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> Packed:
    """Write one file that serves as a library on any machine, with no training and with its validations.

    Args:
        atlases: A library's folder or pack, a name in the catalog, or an `AtlasLibrary`, which may be a subset.
        output: The pack's file, which ends in `.zip`.
        settings: What these would learn at first use is learned now. What the cache has for others is packed too.
        structures: Names or ids, as they will be given to `segment`. Default: all.
        threads: Default: every core.
        backend: `numba`, `numpy`, or `auto` for the first where it is installed.
        progress: Receives progress, notes and warnings, and can cancel the work.
    """
    output, progress = Path(output), progress or Progress()
    settings = Settings.recipe(settings) if isinstance(settings, str) else settings
    library = atlases if isinstance(atlases, AtlasLibrary) else AtlasLibrary(atlases)
    if not is_pack(output):
        raise InputError(f"{output} cannot be a pack. Give a file's name that ends in {SUFFIX}.")
    check_output_folder(output.parent, names=[output.name], inputs=library.files)
    compute = Backend.choose(backend, threads)
    library.prepare(compute, progress.part(0, 0.05, "Reading the atlases"))
    files = _library_files(library)

    with writing(Path(tempfile.gettempdir())), tempfile.TemporaryDirectory(prefix="multiatlasseg-") as scratch:
        files = _copies(files, Path(scratch), progress.part(0.05, 0.1))
        _require_same(library, AtlasLibrary(scratch))
        job = make_job(library, settings, compute, structure_codes(structures, library.table))
        train_library(job, progress.part(0.1, 0.8, "Training"))
        if settings != Settings.recipe(settings.recipe_name):
            files[SETTINGS] = Path(scratch, SETTINGS)
            settings.save(files[SETTINGS])
        for key in settings.named_files():
            progress.warn(f"what {key} names is not packed. Pass it on beside the pack.")
        step = progress.part(0.8, 1, "Packing")
        entries = Cache().entries(library.sources, without=_INTERIM_KINDS)
        files |= {f"{LEARNED}/{path.parent.name}/{path.name}": path for path in entries}
        write_pack(output, files, library.sources, step)
    kinds = Counter(path.parent.name for path in entries)
    return Packed(output, library.ids, dict(sorted(kinds.items())), stored_dice_model(resolved(job)) is not None)


def _library_files(library: AtlasLibrary) -> dict[str, Path]:
    """Return the files of the atlases in use, the table, and the library's licence and notes, by their names."""
    folder = Path(os.path.normpath(library.contents))
    paths = [Path(os.path.normpath(path)) for path in library.files_in_use]
    for path in paths:
        if path.is_dir() or is_dicom_file(path):
            cause = "is DICOM, which holds a patient's details"
        elif not path.is_relative_to(folder):
            cause = "is a data file outside the library"
        else:
            continue
        raise InputError(
            f"{path} {cause}. Convert the library with 'multiatlasseg atlases import {library.folder} NEW', "
            "and validate and pack that."
        )
    paths += [path for path in listing(folder) if _NOTICES.fullmatch(path.name) and path.is_file()]
    return {path.relative_to(folder).as_posix(): path for path in paths}


def _copies(files: Mapping[str, Path], folder: Path, progress: Progress) -> dict[str, Path]:
    for name in progress.each(list(files)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(files[name], folder / name)
    return {name: folder / name for name in files}


def _require_same(library: AtlasLibrary, copy: AtlasLibrary) -> None:
    """What was learned belongs to a library's content, so the packed files must make that very library."""
    if copy.content_hash == library.content_hash:
        return
    if len(find_atlases(library.contents)) > len(library):
        raise InputError(
            f"the structures of {library.folder} depend on the atlases that are left out, so nothing learned would fit "
            "the pack. Take those out with 'multiatlasseg atlases remove', and validate and pack the rest."
        )
    raise InputError(f"{library.folder} changed while it was packed. Pack it again.")
