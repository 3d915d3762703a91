"""The file format of a pack: a library and its cache entries in one ZIP archive.

multiatlasseg-pack.json           the format's version, the release, and each other file's SHA-256
images/ labels/ labels.tsv ...    the library, so that an unzipped pack is a library's folder
learned/KIND/NAME.arrays          cache entries: arrays of numbers and text
settings.toml                     optional: the settings that it was prepared for
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import json
import os
import re
import shutil
import stat
import tempfile
import unicodedata
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from MultiAtlasSegLib.atlases.cache import cache_folder
from MultiAtlasSegLib.core.errors import InputError, OutputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.files import check_input_file, reading, writing
from MultiAtlasSegLib.io.limits import MAX_JSON_BYTES
from MultiAtlasSegLib.io.versions import check_format_version
from MultiAtlasSegLib.version import __version__

FORMAT_VERSION = 1
SUFFIX, MANIFEST, LEARNED, SETTINGS = ".zip", "multiatlasseg-pack.json", "learned", "settings.toml"
MAX_PACK_FILES = 200_000
MAX_PACK_BYTES = 100 * 10**9
# Scans shrink to a fifth or so, and padded ones to a twentieth. A small pack may shrink by any factor.
MAX_PACK_RATIO, _ANY_RATIO_BYTES = 200, 256 * 2**20

_CHUNK_BYTES = 1 << 20
_COMPRESSED = (".gz", ".mgz")
_DATE = (1980, 1, 1, 0, 0, 0)  # the same content gives the same bytes
# A name that means one plain file on every system. Windows drops final dots and spaces, and has devices.
_PLAIN_NAME = re.compile(
    r'(?!(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$))[^\x00-\x1f\ud800-\udfff<>:"/\\|?*]{1,200}(?<![. ])', re.IGNORECASE
)
_DEEPEST = 4
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError)


@dataclass(frozen=True)
class Manifest:
    """`files` gives each file's SHA-256 by its name. `sources` are the hashes of the library and of its atlases."""

    release: str
    files: Mapping[str, str]
    sources: frozenset[str]


def is_pack(path: Path) -> bool:
    return path.suffix.lower() == SUFFIX and not path.is_dir()


def library_contents(path: Path, progress: Progress | None = None) -> Path:
    """Return the folder with a library's files: `path` itself, unless that is a pack.

    A pack is unpacked into the cache, once. Each later call verifies those files, and restores any that differ.
    """
    if not is_pack(path):
        return path
    progress = progress or Progress()
    with _opened(path) as archive:
        text = archive.read(MANIFEST)
        manifest = _parsed(text, path)
        files = {**manifest.files, MANIFEST: hashlib.sha256(text).hexdigest()}
        if unlike := sorted(files.keys() ^ {member.filename for member in _files(archive)}):
            raise _damaged(path, f"its list of files and its content differ in {unlike[0]!r:.100}")
        unpack = functools.partial(_unpack, archive, path, files, progress)
        try:
            return unpack(cache_folder() / "packs" / files[MANIFEST][:24])
        except OutputError:
            return unpack(_temporary_folder() / files[MANIFEST][:24])


def read_manifest(folder: Path) -> Manifest | None:
    """Return the manifest of an unpacked pack; None for any other folder."""
    path = folder / MANIFEST
    if not os.path.isfile(path):
        return None
    with reading(path), path.open("rb") as file:
        return _parsed(file.read(MAX_JSON_BYTES), path)


def write_pack(path: Path, files: Mapping[str, Path], sources: Collection[str], progress: Progress) -> None:
    """Write a pack of `files`, by their names in it. What could not be opened again is refused."""
    _check_names(files, path)
    with atomic_path(path) as partial:
        with zipfile.ZipFile(partial, "w") as archive:
            hashes = {}
            for name in progress.each(sorted(files)):
                with reading(files[name]):
                    member, source = _member(name, files[name].stat().st_size), files[name].open("rb")
                with source, archive.open(member, "w") as target:
                    hashes[name] = _copy(source, target, progress)
            content = {"format_version": FORMAT_VERSION, "multiatlasseg": __version__}
            archive.writestr(
                _member(MANIFEST), json.dumps(content | {"sources": sorted(sources), "files": hashes}, indent=1)
            )
        with zipfile.ZipFile(partial) as archive:
            _check_directory(archive, path, partial.stat().st_size)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open an archive whose directory has passed every check."""
    check_input_file(path)
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            _check_directory(archive, path, path.stat().st_size)
            yield archive
    except _ZIP_ERRORS as error:
        raise _damaged(path, str(error)[:200] or "it ends early") from None


def _files(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [member for member in archive.infolist() if not member.filename.endswith("/")]


def _check_directory(archive: zipfile.ZipFile, path: Path, packed_bytes: int) -> None:
    """No more than a file's declared size is ever read, so these sizes bound what reaches the disk."""
    members = _files(archive)
    if MANIFEST not in archive.namelist():
        raise InputError(
            f"{path} is not a pack: it has no {MANIFEST}. Unzip it and give the library's folder, "
            "or make a pack with 'multiatlasseg atlases pack'."
        )
    if len(members) > MAX_PACK_FILES:
        raise InputError(f"{path} holds {len(members):,} files; the limit is {MAX_PACK_FILES:,}. Pack fewer atlases.")
    _check_names([member.filename for member in members], path)
    for member in members:
        is_plain = stat.S_IFMT(member.external_attr >> 16) in (0, stat.S_IFREG) and not member.flag_bits & 1
        if not is_plain or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise _damaged(path, f"{member.filename} is a link, is encrypted, or is not deflated")
    total = sum(member.file_size for member in members)
    limit = min(MAX_PACK_BYTES, max(_ANY_RATIO_BYTES, MAX_PACK_RATIO * packed_bytes))
    if total > limit:
        raise InputError(
            f"{path} unpacks to {total / 1e6:,.0f} MB; the limit for a pack of its size is {limit / 1e6:,.0f} MB. "
            "Pack fewer atlases, or crop their images."
        )
    if archive.getinfo(MANIFEST).file_size > MAX_JSON_BYTES:
        raise _damaged(path, f"{MANIFEST} is larger than the limit of {MAX_JSON_BYTES >> 20} MB")


def _check_names(names: Collection[str], path: Path) -> None:
    seen: set[str] = set()
    folders: set[str] = set()
    for name in names:
        parts = name.split("/")
        if len(parts) > _DEEPEST or not all(map(_PLAIN_NAME.fullmatch, parts)):
            raise InputError(
                f"{path} cannot hold the path {name!r:.100}: it leaves the archive, or is no plain name on every "
                "system. Rename that file, and pack the library again."
            )
        folded = unicodedata.normalize("NFC", name).casefold()
        folders.update(folded[:end] for end, letter in enumerate(folded) if letter == "/")
        seen.add(folded)
    if len(seen) < len(names) or seen & folders:
        raise InputError(f"{path} cannot hold two paths that differ in letter case alone, or not at all. Rename one.")


def _parsed(text: bytes, path: Path) -> Manifest:
    try:
        content = json.loads(text)
        check_format_version(content.get("format_version"), newest=FORMAT_VERSION, source=path)
        return Manifest(str(content["multiatlasseg"])[:40], {**content["files"]}, frozenset(content["sources"]))
    except (ValueError, RecursionError, AttributeError, KeyError, TypeError):
        raise _damaged(path, f"its {MANIFEST} cannot be read") from None


def _unpack(archive: zipfile.ZipFile, path: Path, files: Mapping[str, str], progress: Progress, folder: Path) -> Path:
    """Each file arrives whole or not at all, so processes may unpack one pack side by side."""
    lacking = [name for name in files if _hash_of(folder / name) != files[name]]
    with writing(folder):
        if lacking:
            folder.mkdir(parents=True, exist_ok=True)
            needed = sum(archive.getinfo(name).file_size for name in lacking)
            if needed > shutil.disk_usage(folder).free:
                raise OutputError(f"{path} needs {needed / 1e6:,.0f} MB in {folder}, which is too full. Free some.")
    for name in progress.each(lacking):
        with archive.open(name) as source, atomic_path(folder / name) as partial, partial.open("wb") as target:
            if _copy(source, target, progress) != files[name]:
                raise _damaged(path, f"{name} is not the file that was packed")
    return folder


@functools.cache
def _temporary_folder() -> Path:
    """Where packs go while the cache cannot be written."""
    with writing(Path(tempfile.gettempdir())):
        folder = Path(tempfile.mkdtemp(prefix="multiatlasseg-packs-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _member(name: str, size: int = 0) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name, _DATE)
    member.compress_type = zipfile.ZIP_STORED if name.lower().endswith(_COMPRESSED) else zipfile.ZIP_DEFLATED
    member.file_size, member.external_attr = size, (stat.S_IFREG | 0o644) << 16
    return member


def _copy(source: IO[bytes], target: IO[bytes], progress: Progress) -> str:
    """Copy a stream, and return its SHA-256."""
    digest = hashlib.sha256()
    while chunk := source.read(_CHUNK_BYTES):
        progress.check()
        digest.update(chunk)
        target.write(chunk)
    return digest.hexdigest()


def _hash_of(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return "absent"


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged, or is not a pack: {cause}. Copy it again, or have it packed again.")
