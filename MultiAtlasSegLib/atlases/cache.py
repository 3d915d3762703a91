"""The user's cache of derived data. Anything in it can be deleted at any time, and is then made again."""

import contextlib
import os
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.cache_entries import (
    FORMAT_VERSION,
    Arrays,
    DamagedEntry,
    read_entry,
    read_sources,
    write_entry,
)
from MultiAtlasSegLib.atlases.cache_keys import key_hash, sources_of
from MultiAtlasSegLib.core.errors import OutputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.locks import file_lock

FOLDER_VARIABLE, LIMIT_VARIABLE = "MULTIATLASSEG_CACHE", "MULTIATLASSEG_CACHE_GB"
DEFAULT_LIMIT_GB = 20.0

_SUFFIX = ".arrays"
_MEMORY_LIMIT_BYTES = 1 << 30
_TRIMS_PER_LIMIT = 100  # the folder is measured again once this process has added 1% of the limit


def cache_folder() -> Path:
    """Return the folder that the platform keeps for a user's caches, unless MULTIATLASSEG_CACHE names another."""
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(os.path.expanduser(chosen)).absolute()
    home = Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home / "AppData" / "Local") / "MultiAtlasSeg" / "Cache"
    if sys.platform == "darwin":
        return home / "Library" / "Caches" / "MultiAtlasSeg"
    return Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache") / "multiatlasseg"


class Cache:
    """Named arrays, kept under a `kind`, the `version` of the code that makes them, and a `key` that JSON can hold.

    The key must hold everything that the arrays depend on. Treat the arrays as read-only. Threads and processes may
    share a cache. Where the folder cannot be written, entries stay in this process's memory, after one warning.

    An entry whose key holds a library's `content_hash` or its `atlas_hash`es goes into that library's pack.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.folder = cache_folder() if folder is None else Path(folder)

    def fetch(
        self,
        kind: str,
        version: int,
        key: object,
        build: Callable[[], Mapping[str, np.ndarray]],
        progress: Progress | None = None,
    ) -> Arrays:
        """Return an entry, building it if need be. While one caller builds, the others wait for it."""
        found = self.get(kind, version, key)
        if found is not None:
            return found
        with self._building(self.path(kind, version, key), progress or Progress()):
            found = self.get(kind, version, key)
            if found is not None:
                return found
            built = _as_arrays(build())
            self.put(kind, version, key, built, progress)
        return self.get(kind, version, key) or built

    def get(self, kind: str, version: int, key: object) -> Arrays | None:
        """Return an entry, or None where it is absent or damaged."""
        path, sources = self.path(kind, version, key), sources_of(key)
        try:
            arrays = read_entry(path)
            if sources and not read_sources(path):
                self.put(kind, version, key, arrays)  # an earlier release's, which no pack would take
        except (OSError, DamagedEntry):
            return _PROCESS.recall(path) or self._attached_entry(path, sources)
        with contextlib.suppress(OSError):
            os.utime(path)  # marks it as recently used
        return arrays

    def put(
        self, kind: str, version: int, key: object, arrays: Mapping[str, np.ndarray], progress: Progress | None = None
    ) -> None:
        """Store an entry. Its arrays hold numbers or text."""
        path, stored, limit = self.path(kind, version, key), _as_arrays(arrays), _limit_bytes()
        try:
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                write_entry(file, path.name, stored, sources_of(key))
        except (OSError, OutputError):
            _PROCESS.keep(path, stored)
            if progress is not None and _PROCESS.first_failure(self.folder):
                progress.warn(
                    f"the cache {self.folder} cannot be written, so every run repeats the same preparation. "
                    f"Free some space there, or set {FOLDER_VARIABLE} to another folder."
                )
        else:
            if _PROCESS.should_trim(self.folder, _size(stored), limit // _TRIMS_PER_LIMIT):
                self.trim(limit, keep=path)

    def path(self, kind: str, version: int, key: object) -> Path:
        """Return the file of an entry, whether or not it exists."""
        if not re.fullmatch(r"[a-z0-9_-]+", kind):
            raise ValueError(f"expected a kind of lower-case letters, digits and dashes; received '{kind}'")
        return self.folder / "derived" / kind / (key_hash([FORMAT_VERSION, kind, version, key])[:40] + _SUFFIX)

    def attach(self, folder: Path, sources: frozenset[str]) -> None:
        """Let this process find a pack's entries, in `folder/KIND/`, where the cache has none.

        They are never copied into the cache, and answer only for keys that are made from these `sources`.
        """
        _PROCESS.attach(self.folder, folder, sources)

    def entries(self, sources: frozenset[str], *, without: Collection[str] = ()) -> list[Path]:
        """Return the files of the whole entries that were made from some of these sources and no other.

        Those of attached packs count too. `without` names kinds to pass over.
        """
        found: dict[str, Path] = {}
        for folder in (self.folder / "derived", *_PROCESS.packs(self.folder)):
            for path in sorted(folder.glob(f"*/[!.]*{_SUFFIX}")):
                if path.parent.name not in without and path.name not in found:
                    with contextlib.suppress(OSError, DamagedEntry):
                        if (own := read_sources(path)) and own <= sources:
                            read_entry(path)
                            found[path.name] = path
        return list(found.values())

    def trim(self, limit_bytes: int, *, keep: Path | None = None) -> None:
        """Delete the entries that were used longest ago, until the rest fit the limit."""
        entries = []
        for path in self.folder.glob(f"derived/*/[!.]*{_SUFFIX}"):
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = sum(size for _, size, _ in entries)
        for _, size, path in sorted(entries):
            if total > limit_bytes and path != keep:
                with contextlib.suppress(OSError):  # Windows keeps a file that is mapped
                    path.unlink()
                    total -= size

    def _attached_entry(self, path: Path, sources: frozenset[str]) -> Arrays | None:
        for folder, offered in _PROCESS.packs(self.folder).items():
            if sources and sources <= offered:
                with contextlib.suppress(OSError, DamagedEntry):
                    return read_entry(folder / path.parent.name / path.name)
        return None

    @contextlib.contextmanager
    def _building(self, path: Path, progress: Progress) -> Iterator[None]:
        """Hold an entry's lock where one can be had. It saves work only: writes are atomic without it."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, OutputError):
                stack.enter_context(file_lock(path.with_suffix(".lock"), progress=progress))
            yield


class _ProcessState:
    """What every `Cache` of this process shares."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._unwritten: dict[Path, Arrays] = {}
        self._failed: set[Path] = set()
        self._added_bytes: dict[Path, int] = {}
        self._packs: dict[Path, dict[Path, frozenset[str]]] = {}

    def attach(self, cache: Path, pack: Path, sources: frozenset[str]) -> None:
        with self._lock:
            self._packs.setdefault(cache, {})[pack] = sources

    def packs(self, cache: Path) -> dict[Path, frozenset[str]]:
        with self._lock:
            return dict(self._packs.get(cache, {}))

    def keep(self, path: Path, arrays: Arrays) -> None:
        with self._lock:
            self._unwritten.pop(path, None)
            self._unwritten[path] = arrays
            total = sum(map(_size, self._unwritten.values()))
            while total > _MEMORY_LIMIT_BYTES and len(self._unwritten) > 1:
                total -= _size(self._unwritten.pop(next(iter(self._unwritten))))

    def recall(self, path: Path) -> Arrays | None:
        with self._lock:
            if path not in self._unwritten:
                return None
            self._unwritten[path] = self._unwritten.pop(path)
            return dict(self._unwritten[path])

    def first_failure(self, folder: Path) -> bool:
        with self._lock:
            first = folder not in self._failed
            self._failed.add(folder)
            return first

    def should_trim(self, folder: Path, added_bytes: int, interval_bytes: int) -> bool:
        with self._lock:
            total = self._added_bytes.get(folder, interval_bytes) + added_bytes
            self._added_bytes[folder] = total if total < interval_bytes else 0
            return total >= interval_bytes


_PROCESS = _ProcessState()


def _limit_bytes() -> int:
    text = os.environ.get(LIMIT_VARIABLE) or str(DEFAULT_LIMIT_GB)
    if not re.fullmatch(r"\d{1,9}(\.\d*)?", text.strip()):
        raise SettingsError(f"{LIMIT_VARIABLE} must be a number of gigabytes, such as 20; received '{text}'.")
    return int(float(text) * 1e9)


def _as_arrays(arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {name: np.asarray(array, order="C") for name, array in arrays.items()}


def _size(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays.values())
