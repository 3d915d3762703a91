"""One atlas between its files and the cache."""

import hashlib
from functools import cached_property
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.cache_entries import Arrays
from MultiAtlasSegLib.atlases.decoding import VOXEL_ARRAYS, AtlasFacts, decode_atlas
from MultiAtlasSegLib.atlases.layout import AtlasFiles
from MultiAtlasSegLib.atlases.naming import LabelContent
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.version import __version__

_DECODING_VERSION = 1


class StoredAtlas:
    """An atlas as its files were when they were first hashed. It holds no voxels, and threads may share it."""

    def __init__(self, files: AtlasFiles) -> None:
        self.files = files
        self._facts: AtlasFacts | None = None
        self._stamps = self._current_stamps()

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The hash of each file, by the name of its folder."""
        return self._current_hashes()

    @cached_property
    def identity(self) -> object:
        """All that decides what is read. One DICOM file hashes as its whole folder, and also picks a series of it."""
        picks = [_own_hash(path) for path in self.files.by_folder.values() if path.is_file() and is_dicom_file(path)]
        return [self.hashes, picks, self.files.series]

    def facts(self, progress: Progress) -> AtlasFacts:
        """Return the atlas's facts. The first call for this content reads and checks the files."""

        def build() -> Arrays:
            return {name: array for name, array in self._decoded(progress).items() if name not in VOXEL_ARRAYS}

        if self._facts is None:
            arrays = Cache().fetch("atlas-facts", _DECODING_VERSION, self._key, build, progress)
            self._facts = AtlasFacts.from_arrays(arrays)
        return self._facts

    def content(self, progress: Progress) -> LabelContent:
        facts = self.facts(progress)
        return LabelContent(self.files.labels, facts.values, facts.segments)

    def load(self, codes: np.ndarray, initial_codes: np.ndarray, progress: Progress) -> Atlas:
        """Return the atlas, given the code of each rank of its labels and of its initial labels."""
        self.require_unchanged()
        grid, arrays = self.facts(progress).grid, self._decoded(progress)

        def encoded(name: str, lookup: np.ndarray) -> LabelMap:
            if np.array_equal(lookup, np.arange(len(lookup))):
                return LabelMap(arrays[name], grid)
            key = [self._key, name, lookup.tolist()]
            entry = Cache().fetch("atlas-codes", _DECODING_VERSION, key, lambda: {name: lookup[arrays[name]]}, progress)
            return LabelMap(entry[name], grid)

        return Atlas(
            self.files.id,
            Scan(arrays["image"], grid),
            encoded("labels", codes),
            Scan(arrays["second_channel"], grid) if "second_channel" in arrays else None,
            encoded("initial_labels", initial_codes) if "initial_labels" in arrays else None,
        )

    def require_unchanged(self, *, thorough: bool = False) -> None:
        """Refuse to go on with files that no longer hold what was hashed. Unless `thorough`, trust sizes and times."""
        stamps = self._current_stamps()
        if thorough or stamps != self._stamps:
            for name, current in self._current_hashes().items():
                if current != self.hashes[name]:
                    path = self.files.by_folder[name]
                    raise InputError(f"{path} changed while its library was in use. Open the library and run again.")
            self._stamps = stamps

    @property
    def _key(self) -> object:
        return [__version__, self.identity]  # the readers may differ between releases

    def _decoded(self, progress: Progress) -> Arrays:
        def build() -> Arrays:
            arrays = decode_atlas(self.files, progress)
            self.require_unchanged(thorough=True)  # or new content would be stored under the old content's hash
            return arrays

        return Cache().fetch("atlas", _DECODING_VERSION, self._key, build, progress)

    def _current_hashes(self) -> dict[str, str]:
        return {name: content_hash(path) for name, path in self.files.by_folder.items()}

    def _current_stamps(self) -> list[tuple[int, int] | None]:
        return [_stamp(path) for path in self.files.paths]


def _own_hash(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
