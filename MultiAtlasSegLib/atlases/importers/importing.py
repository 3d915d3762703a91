"""Make a library from another tool's layout. The source is only read, and the library appears whole or not at all."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from MultiAtlasSegLib.atlases.editing import COPIED_SUFFIXES, checked_id, require_new_folder
from MultiAtlasSegLib.atlases.importers.channels import choose_channels, read_scan_file
from MultiAtlasSegLib.atlases.importers.layouts import LAYOUTS, detect_layout
from MultiAtlasSegLib.atlases.importers.sides import SideIds, ids_in, merged
from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Sides, choose
from MultiAtlasSegLib.atlases.layout import IMAGES, INITIAL, LABELS, SECOND_CHANNEL, TABLE_NAME, AtlasFiles
from MultiAtlasSegLib.atlases.naming import LabelContent, generic_name, name_labels, require_matchable
from MultiAtlasSegLib.atlases.stored import StoredAtlas
from MultiAtlasSegLib.core.errors import InputError, SettingsError, first_names, nearest_names
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import staged_outputs
from MultiAtlasSegLib.io.files import check_input_file, reading
from MultiAtlasSegLib.io.formats import StrPath, image_suffix
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.io.limits import MAX_ATLASES
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.writers import write_volume


@dataclass(frozen=True)
class Imported:
    """`image` and `second_channel` are the source's names for those scans, where it has several."""

    description: str
    ids: tuple[str, ...]
    image: str | None
    second_channel: str | None


def import_library(
    source: StrPath,
    library: StrPath,
    *,
    layout: str | None = None,
    labels: str | None = None,
    image: str | None = None,
    second_channel: str | None = None,
    scans: StrPath | None = None,
    table: StrPath | None = None,
    exclude: Iterable[str] = (),
    progress: Progress | None = None,
) -> Imported:
    """Copy the labelled scans in another tool's layout into a new library. Scans without labels are left out.

    Args:
        source: The other tool's folder, or an ASHS manifest. It is only read.
        library: A new or empty folder.
        layout: `ashs`, `decathlon`, `maget`, `bids`, `freesurfer`, `library` or `pairs`. Default: detected.
        labels: Which label maps, where each scan has several.
        image: Which scan the labels are of, such as `T1w`.
        second_channel: Which scan is the second channel, or `none`.
        scans: The BIDS dataset that a derivative was made from.
        table: A table of label names, in place of the source's.
        exclude: Ids of the atlases to leave out.
        progress: Receives progress, notes and warnings, and can cancel the work.

    Raises:
        InputError: It names every atlas that cannot be used. Nothing is imported then.
    """
    raw, names = (None if path is None else Path(path) for path in (scans, table))
    unwanted = (exclude,) if isinstance(exclude, str) else tuple(exclude)
    choices = Choices(layout, labels, image, second_channel, raw, names, unwanted)
    return _import(Path(source), Path(library), choices, progress or Progress())


def _import(source: Path, library: Path, choices: Choices, progress: Progress) -> Imported:
    require_new_folder(library)
    with reading(source):
        source.stat()
        layout = LAYOUTS[_layout_name(source, choices)]
        found = layout.read(source, choices, progress)
    names = list(read_label_table(choices.table, progress=progress)) if choices.table else found.names
    cases = _labelled_cases(source, found.cases, choices, progress)
    image, second = choose_channels(cases, choices, channels=found.channels)
    side_ids = _side_ids(cases, names, progress.part(0, 0.1, "Reading both sides"))

    with staged_outputs(library, owned=(), marker=LABELS, progress=progress) as staging:
        require_new_folder(library)  # another import may have filled it meanwhile
        copier = _Copier(staging, image, second, side_ids.offset if side_ids else 0, progress)
        contents, faults = [], {}
        for case in progress.part(0.1, 1, "Copying the atlases").each(cases):
            try:
                contents.append(copier.copy(case))
            except InputError as error:
                faults[case.id] = str(error)
        if faults:
            raise InputError(
                "\n".join(f"{name}: {fault}" for name, fault in faults.items())
                + f"\nNothing was imported. Mend these, or leave them out with --exclude {' '.join(faults)}"
            )
        _write_table(contents, side_ids.names(names) if side_ids else names, staging / TABLE_NAME)
    return Imported(layout.DESCRIPTION, tuple(case.id for case in cases), image, second)


def _layout_name(source: Path, choices: Choices) -> str:
    if choices.layout is not None:
        return choose(choices.layout, LAYOUTS, flag="--layout", what="layout")
    name = detect_layout(source)
    if name is None:
        raise InputError(
            f"{source} has no layout that can be imported: "
            f"{'; '.join(layout.DESCRIPTION for layout in LAYOUTS.values())}. Give the folder that holds all of it, "
            "or add the scans one by one with 'multiatlasseg atlases add'."
        )
    return name


def _labelled_cases(source: Path, cases: Sequence[Case], choices: Choices, progress: Progress) -> list[Case]:
    ids = [case.id for case in cases]
    for name in set(choices.exclude) - set(ids):
        raise SettingsError(f"{source} has no atlas '{name}'. {nearest_names(name, ids)}")
    cases = [case for case in cases if case.id not in choices.exclude]
    if unlabelled := [case.id for case in cases if case.labels is None]:
        progress.warn(f"these have no such labels, and are left out: {first_names(unlabelled)}.")
    cases = [replace(case, id=checked_id(case.id)) for case in cases if case.labels is not None]
    if not cases:
        raise InputError(f"{source} holds no labelled scan. Check that it is the right folder.")
    if len(cases) > MAX_ATLASES:
        raise InputError(f"{source} holds {len(cases)} atlases; the limit is {MAX_ATLASES}. Exclude some.")
    seen: dict[str, Case] = {}
    for case in cases:
        if seen.setdefault(case.id.casefold(), case) is not case:
            raise InputError(f"{source} has two atlases with the id '{case.id}'. Rename one.")
    return cases


def _side_ids(cases: Sequence[Case], names: Sequence[Label], progress: Progress) -> SideIds | None:
    """Return the ids of each side over all cases, so that an id means the same in every atlas."""
    whole = [case.id for case in cases if not isinstance(case.labels, Sides)]
    if len(whole) == len(cases):
        return None
    if whole:
        raise InputError(
            f"some atlases have a label file for each side, but these have one: {first_names(whole)}. "
            "Add the other side's file, or leave them out with --exclude."
        )
    left: set[int] = set()
    right: set[int] = set()
    for case in progress.each(cases):
        assert isinstance(case.labels, Sides)
        with contextlib.suppress(InputError):  # it is reported with the other faults
            left |= ids_in(case.labels.left)
            right |= ids_in(case.labels.right)
    side_ids = SideIds.of(left, right, names)
    if side_ids.offset:
        progress.note(f"Both sides use the same ids, so those of the right side are raised by {side_ids.offset}.")
    if unnamed := sorted((left | right) - {label.id for label in names}):
        progress.warn(f"the source has no name for these ids: {first_names(map(str, unnamed))}. See {TABLE_NAME}.")
    return side_ids


@dataclass(frozen=True)
class _Copier:
    """Copies cases into a library's folder. A file that is whole in itself keeps its bytes; the rest are converted."""

    folder: Path
    image: str | None
    second_channel: str | None
    right_offset: int
    progress: Progress

    def copy(self, case: Case) -> LabelContent:
        """Copy one case, and check it as a run would."""
        if not case.scans or self.image not in (None, *case.scans):
            raise InputError(
                f"its labels have no scan{f' {self.image}' if self.image else ''}. If the scans are in another BIDS "
                "dataset, give that with --scans; if they are of another kind, name it with --image."
            )
        image = case.scans[self.image or next(iter(case.scans))]
        sources = {IMAGES: image.path}
        copies = {IMAGES: self._scan(image, IMAGES, case.id)}
        if second := case.scans.get(self.second_channel or ""):
            sources[SECOND_CHANNEL], copies[SECOND_CHANNEL] = second.path, self._scan(second, SECOND_CHANNEL, case.id)
        for role, labels in ((LABELS, case.labels), (INITIAL, case.initial_labels)):
            if isinstance(labels, Sides):
                both = merged(labels, self.right_offset, read_scan_file(image, Progress()), image.path, self.progress)
                sources[role], copies[role] = labels.left, self._written(both, role, case.id)
            elif labels is not None:
                sources[role], copies[role] = labels, self._labels(labels, role, case.id)
        files = AtlasFiles(case.id, copies[IMAGES], copies[LABELS], copies.get(SECOND_CHANNEL), copies.get(INITIAL))
        try:
            return replace(StoredAtlas(files).content(self.progress.silent()), path=sources[LABELS])
        except InputError as error:
            raise InputError(_with_sources(str(error), copies, sources)) from None

    def _scan(self, file: ScanFile, role: str, name: str) -> Path:
        if file.frame is None and (copy := self._copied(file.path, role, name)):
            return copy
        return self._written(read_scan_file(file, self.progress), role, name)

    def _labels(self, path: Path, role: str, name: str) -> Path:
        if copy := self._copied(path, role, name):
            return copy
        labels, segments = read_named_label_map(path, progress=self.progress)
        if not segments:
            return self._written(labels, role, name)
        write_segmentation(labels, segments, self.folder / role / f"{name}.seg.nrrd")
        return self.folder / role / f"{name}.seg.nrrd"

    def _copied(self, path: Path, role: str, name: str) -> Path | None:
        suffix = image_suffix(path)
        if path.is_dir() or suffix not in (*COPIED_SUFFIXES, ".seg.nrrd"):
            return None
        check_input_file(path)
        (self.folder / role).mkdir(exist_ok=True)
        return Path(shutil.copyfile(path, self.folder / role / (name + suffix)))

    def _written(self, volume: Scan | LabelMap, role: str, name: str) -> Path:
        write_volume(volume, self.folder / role / f"{name}.nii.gz")
        return self.folder / role / f"{name}.nii.gz"


def _with_sources(text: str, copies: Mapping[str, Path], sources: Mapping[str, Path]) -> str:
    for role, copy in copies.items():
        text = text.replace(str(copy), str(sources[role]))
    return text


def _write_table(contents: Sequence[LabelContent], names: Sequence[Label], path: Path) -> None:
    """Write the source's names, and those of segments, which thereby get lasting ids."""
    naming = name_labels(contents, names)
    if not names:
        require_matchable(contents, naming, Path("a table for --table"))
    table = LabelTable(label for label in (*names, *naming.added) if label != Label(label.id, generic_name(label.id)))
    if len(table):
        write_label_table(table, path)
