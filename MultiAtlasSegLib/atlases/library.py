"""A folder of labelled scans."""

from __future__ import annotations

import contextlib
import copy
import functools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.anatomy import Anatomy, measure_anatomy, probe_ids
from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.cache_keys import source_hash
from MultiAtlasSegLib.atlases.catalog import library_folder
from MultiAtlasSegLib.atlases.extents import Extent, atlas_extents
from MultiAtlasSegLib.atlases.layout import IMAGES, TABLE_NAME, AtlasFiles, find_table, require_atlases
from MultiAtlasSegLib.atlases.naming import Naming, name_labels, require_matchable
from MultiAtlasSegLib.atlases.packs import LEARNED, SETTINGS, is_pack, library_contents, read_manifest
from MultiAtlasSegLib.atlases.sides import swapped_sides
from MultiAtlasSegLib.atlases.standard import cached_standard_atlas
from MultiAtlasSegLib.atlases.stored import StoredAtlas
from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.atlases.tracing import Tracing, judge_tracing, shown_structures
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError, SettingsError, nearest_names
from MultiAtlasSegLib.core.labels import CODE_TYPE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Event, Progress
from MultiAtlasSegLib.io.label_tables import read_label_table
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.version import __version__

_MOST_DECODING_THREADS = 4  # each holds a few copies of an uncropped scan


@dataclass(frozen=True)
class _Coding:
    """A library's table, and for each atlas the code of each rank."""

    naming: Naming
    codes: dict[str, np.ndarray]


class AtlasLibrary:
    """The atlases in a folder, a pack, or a downloaded library of the catalog, such as `AtlasLibrary("miccai2012")`.

    `folder` opens the library again, on any machine that sees it, so for a pack it is the pack's file. `contents` is
    the folder that holds the files.

    Opening only pairs the files. They are read and checked when first needed, and kept decoded in the user's cache.
    The object stands for the files as they were then: after changing them, open the library again.
    """

    def __init__(self, path_or_name: str | os.PathLike[str]) -> None:
        self.folder = library_folder(path_or_name).absolute()
        self.contents = library_contents(self.folder)
        try:
            self._atlases = {name: StoredAtlas(files) for name, files in require_atlases(self.contents).items()}
        except InputError:
            from MultiAtlasSegLib.atlases.importers.layouts import refuse_other_layout

            refuse_other_layout(self.folder)
            raise
        self.ids = tuple(self._atlases)
        self.table_file = find_table(self.contents)
        if is_pack(self.folder):
            _require_inside(self.folder, self.contents, self.files_in_use)
        self._manifest = read_manifest(self.contents)
        if self._manifest:
            Cache().attach(self.contents / LEARNED, self._manifest.sources)
        self._table_events: list[Event] = []
        listening = Progress(self._table_events.append)
        self._known = read_label_table(self.table_file, progress=listening) if self.table_file else LabelTable(())
        self._shared: dict[str, _Coding] = {}  # one for this library and all its subsets
        self._tracings: dict[tuple[object, ...], Tracing] = {}

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"<AtlasLibrary of {len(self)} atlases in {self.folder}>"

    def subset(self, *, only: Iterable[str] = (), exclude: Iterable[str] = ()) -> AtlasLibrary:
        """Return the library of some of these atlases. It has the same table, so codes mean the same in both.

        Args:
            only: Ids of the atlases to keep. Default: all.
            exclude: Ids of the atlases to leave out.
        """
        wanted, unwanted = ({names} if isinstance(names, str) else set(map(str, names)) for names in (only, exclude))
        for name in sorted(wanted | unwanted):
            if name not in self._atlases or (name in wanted and name not in self.ids):
                raise self._unknown(name)
        subset = copy.copy(self)
        subset.ids = tuple(name for name in self.ids if (not wanted or name in wanted) and name not in unwanted)
        if not subset.ids:
            raise SettingsError(f"no atlas of {self.folder} is left. Exclude fewer.")
        return subset

    def prepare(self, backend: Backend | None = None, progress: Progress | None = None) -> None:
        """Check and cache every atlas, and report what is doubtful about those in use."""
        progress = progress or Progress()
        self._coding(backend, progress)
        for name in self.ids:
            self._stored(name).require_unchanged()
        for _, warning in self.doubts():
            progress.warn(warning)
        tracing = self.tracing(backend, progress)
        for _, assumption in replace(tracing, absent={}).assumptions():
            progress.note(assumption)
        progress.update(1)

    def doubts(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield the warnings that need no voxels once the atlases are cached, each after the ids that it concerns."""
        yield from (((), event.text) for event in self._table_events if event.kind == "warning")
        if self._manifest and self._manifest.release != __version__:
            yield (
                (),
                f"{self.folder.name} was packed by MultiAtlasSeg {self._manifest.release}, and this is {__version__}. "
                "Its training is repeated and its validation does not count. Validate it and pack it again.",
            )
        added = self._coding().naming.added
        if self.table_file is not None and added:
            names = ", ".join(f"'{label.name}' (now {label.id})" for label in added)
            yield (), f"{self.table_file} lacks some segments, which count as structures of their own: {names}."
        for name in self.ids:
            atlas = self._stored(name)
            yield from (((name,), warning) for warning in atlas.facts(Progress()).warnings_about(atlas.files))
        summaries = {name: self.summary(name) for name in self.ids}
        yield from (((name,), warning) for name, warning in swapped_sides(summaries, self.table))

    @property
    def table(self) -> LabelTable:
        """The labels that occur in some atlas of the folder."""
        return self._coding().naming.table

    def load(self, atlas_id: str, progress: Progress | None = None) -> Atlas:
        """Return an atlas on canonical axes, without wide zero padding, with raw intensities and labels as codes."""
        atlas, progress = self._stored(atlas_id), progress or Progress()
        return atlas.load(self._codes(atlas_id, progress), self._initial_codes(atlas, progress), progress)

    def load_standard(self, atlas_id: str) -> Atlas:
        """Return an atlas ready to register: cropped to its content, with intensities from 0 to 1."""
        self._stored(atlas_id).require_unchanged()
        return cached_standard_atlas(atlas_id, self.atlas_hash(atlas_id), lambda: self.load(atlas_id))

    def summary(self, atlas_id: str) -> AtlasSummary:
        facts, codes = self._stored(atlas_id).facts(Progress()), self._codes(atlas_id)
        count = self.table.code_count
        voxels = np.bincount(codes, facts.voxel_counts, minlength=count)
        sums, boxes = np.zeros((count, 3)), np.full((count, 2, 3), np.nan)
        np.add.at(sums, codes, facts.centres_mm * facts.voxel_counts[:, None])
        np.fmin.at(boxes[:, 0], codes, facts.boxes_mm[:, 0])
        np.fmax.at(boxes[:, 1], codes, facts.boxes_mm[:, 1])
        has_ignored = bool(voxels[ignored := self.table.ignored_codes].any())
        voxels[ignored], boxes[ignored] = 0, np.nan
        centres = sums / np.where(voxels > 0, voxels, np.nan)[:, None]
        return AtlasSummary(facts.grid, voxels * facts.grid.voxel_volume_mm3, centres, boxes, has_ignored)

    def probe_ids(self, count: int = 5) -> list[str]:
        """Return a few atlases that stand for all. The most typical comes first."""
        summaries = {name: self.summary(name) for name in self.ids}
        whole = [name for name in self.ids if not summaries[name].has_ignored] or self.ids
        return probe_ids({name: summaries[name].volumes_mm3 for name in whole}, count)

    def extents(self) -> dict[str, Extent]:
        """Return where each atlas's labelled region lies, and how large it is."""
        summaries = {name: self.summary(name) for name in self.ids}
        fullest = max(self.probe_ids(), key=lambda name: np.count_nonzero(summaries[name].volumes_mm3))
        return atlas_extents(summaries, summaries[fullest])

    def anatomy(self, backend: Backend | None = None, progress: Progress | None = None) -> Anatomy:
        """Return how alike the atlases are, as they are and reflected."""
        hashes = {name: self.atlas_hash(name) for name in self.probe_ids()}
        return measure_anatomy(hashes, self.load, self.table, backend or Backend(), progress or Progress())

    def tracing(self, backend: Backend | None = None, progress: Progress | None = None) -> Tracing:
        """Return which of the structures that each atlas lacks are taken as untraced, and which as absent."""
        compute, all_extents = backend or Backend(), functools.cache(self.extents)

        def shown(first: str, second: str) -> np.ndarray:
            hashes, extents = (self.atlas_hash(first), self.atlas_hash(second)), all_extents()
            pair, count = (extents[first], extents[second]), self.table.code_count
            return shown_structures(lambda: (self.load(first), self.load(second)), hashes, pair, count, compute.serial)

        if (key := (self.ids, compute.name)) not in self._tracings:
            summaries = {name: self.summary(name) for name in self.ids}
            self._tracings[key] = judge_tracing(summaries, self.table, shown, compute, progress or Progress())
        return self._tracings[key]

    def encode_initial(self, ids: np.ndarray) -> np.ndarray:
        """Turn another tool's label ids into codes, through the table's `initial_index`.

        An id that several labels claim goes to the first. Without that column, the ids are the library's own.
        """
        claims = {other: self.table.code(label.id) for label in self.table.labels[::-1] for other in label.initial_ids}
        if not claims:
            return self.table.encode(ids)
        others = LabelTable(Label(other, "") for other in claims)
        return np.asarray(np.array([0, *(claims[other.id] for other in others)], CODE_TYPE)[others.encode(ids)])

    def atlas_hash(self, atlas_id: str) -> str:
        """A hash of all that `load` returns for an atlas: its files' content, and the codes of its labels."""
        atlas = self._stored(atlas_id)
        return source_hash(
            [atlas.identity, self._codes(atlas_id).tolist(), self._initial_codes(atlas, Progress()).tolist()]
        )

    @property
    def content_hash(self) -> str:
        """A hash of the atlases in use and of the table. It does not depend on where the folder is.

        Colours, groups and terminology change no label, and are left out.
        """
        table = [
            (
                label.id,
                label.name,
                label.tissue,
                label.initial_ids,
                *filter(None, [label.ignore and "ignore", label.when_missing]),
            )
            for label in self.table
        ]
        return source_hash([table, {name: self.atlas_hash(name) for name in self.ids}])

    @property
    def sources(self) -> frozenset[str]:
        """The hashes by which the cache knows what was made from this library, or from some of its atlases."""
        return frozenset(map(str, [self.content_hash, *map(self.atlas_hash, self.ids)]))

    def image_hash(self, atlas_id: str) -> str:
        """The `content_hash` of an atlas's image file, by which a scan that is in the library is recognised."""
        return self._stored(atlas_id).hashes[IMAGES]

    def atlas_files(self, atlas_id: str) -> AtlasFiles:
        return self._stored(atlas_id).files

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the library is made of, those of excluded atlases too: none may be overwritten."""
        paths = [path for atlas in self._atlases.values() for path in atlas.files.paths]
        return tuple(dict.fromkeys([*paths, *self.files_in_use, *filter(is_pack, [self.folder])]))

    @property
    def files_in_use(self) -> tuple[Path, ...]:
        """The files of the atlases in use, and the table. They are what a pack holds."""
        paths = [path for name in self.ids for path in self.atlas_files(name).paths]
        return (*paths, *([self.table_file] if self.table_file else []))

    @property
    def packed_settings(self) -> Path | None:
        """The settings file that a pack was made with, if it has one. No run applies it unasked."""
        return self.contents / SETTINGS if self._manifest and SETTINGS in self._manifest.files else None

    @property
    def has_second_channel(self) -> bool:
        """Whether every atlas in use has one."""
        return all(self.atlas_files(name).second_channel is not None for name in self.ids)

    @property
    def has_initial_labels(self) -> bool:
        """Whether every atlas in use has them."""
        return all(self.atlas_files(name).initial_labels is not None for name in self.ids)

    def _stored(self, atlas_id: str) -> StoredAtlas:
        if atlas_id not in self.ids:
            raise self._unknown(atlas_id)
        return self._atlases[atlas_id]

    def _unknown(self, atlas_id: str) -> SettingsError:
        return SettingsError(f"{self.folder} has no atlas '{atlas_id}' in use. {nearest_names(atlas_id, self.ids)}")

    def _codes(self, atlas_id: str, progress: Progress | None = None) -> np.ndarray:
        codes = self._coding(progress=progress and progress.part(0, 0)).codes
        if atlas_id not in codes:  # it was left out of the table because it is broken: say how
            self._atlases[atlas_id].facts(Progress())
            raise InputError(f"atlas '{atlas_id}' changed while {self.folder} was in use. Open the library again.")
        return codes[atlas_id]

    def _initial_codes(self, atlas: StoredAtlas, progress: Progress) -> np.ndarray:
        return self.encode_initial(np.array([0, *atlas.facts(progress).initial_values]))

    def _coding(self, backend: Backend | None = None, progress: Progress | None = None) -> _Coding:
        if "coding" not in self._shared:
            self._shared.setdefault("coding", self._read_coding(backend or Backend(), progress or Progress()))
        return self._shared["coding"]

    def _read_coding(self, backend: Backend, progress: Progress) -> _Coding:
        readable: set[str] = set()

        def read(name: str) -> None:
            # Excluding a broken atlas is the way to run without it.
            with contextlib.nullcontext() if name in self.ids else contextlib.suppress(InputError):
                self._atlases[name].facts(progress)
                readable.add(name)

        Backend(backend.name, min(backend.threads, _MOST_DECODING_THREADS)).map(read, list(self._atlases), progress)
        contents = {name: atlas.content(progress) for name, atlas in self._atlases.items() if name in readable}
        naming = name_labels(list(contents.values()), self._known)
        if self.table_file is None:
            require_matchable(contents.values(), naming, self.folder / TABLE_NAME)
        codes = (naming.table.encode(np.array([0, *ids])) for ids in naming.ids)
        return _Coding(naming, dict(zip(contents, codes, strict=True)))


def _require_inside(pack: Path, contents: Path, files: Iterable[Path]) -> None:
    """An image's header may name its data file, and a pack's must not name one of this machine's."""
    for path in files:
        if not Path(os.path.abspath(path)).is_relative_to(os.path.abspath(contents)):
            raise InputError(f"an image in {pack} names the data file {path}, which leaves the archive. Pack it again.")
