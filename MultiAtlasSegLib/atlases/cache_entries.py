"""The file format of a cache entry: named arrays, uncompressed so that they can be memory-mapped.

    magic (8 bytes) | header length (uint32) | header CRC-32 (uint32) | JSON header | arrays, each padded to a block

The header gives the entry's name, each array's type, shape and offset, a checksum of all the blocks, and the
`sources`: the hashes of the atlases and libraries that the entry was made from.
"""

import contextlib
import json
import math
import mmap
import os
import struct
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Arrays = dict[str, np.ndarray]

_MAGIC = b"MASEG\x00\x00\x01"  # ends in the format's version, which is part of every entry's name too
_PREFIX = struct.Struct("<8sII")
_BLOCK_BYTES = 512
_CHUNK_BYTES = 1 << 18
_SMALLEST_MAPPED_BYTES = 1 << 21  # a mapping holds a file descriptor, which small entries are not worth
FORMAT_VERSION = _MAGIC[-1]


class DamagedEntry(Exception):
    """A file is not the entry that was written under its name."""


def write_entry(file: BinaryIO, name: str, arrays: Mapping[str, np.ndarray], sources: Collection[str]) -> None:
    index, blocks, offset, checksum = {}, [], 0, 0
    for key, array in arrays.items():
        if array.dtype.kind not in "biufcSU":
            raise TypeError(f"the cache holds numbers and text; '{key}' is of type {array.dtype}")
        index[key] = {"type": array.dtype.str, "shape": array.shape, "offset": offset}
        content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        whole = len(content) - len(content) % _BLOCK_BYTES
        for part in (content[:whole], np.pad(content[whole:], (0, -len(content) % _BLOCK_BYTES))):
            blocks.append(part)
            checksum = _checksum(part, checksum)
            offset += len(part)
    fields = {"name": name, "arrays": index, "bytes": offset, "checksum": checksum, "sources": sorted(sources)}
    header = json.dumps(fields).encode()
    header += b" " * (-(_PREFIX.size + len(header)) % _BLOCK_BYTES)
    file.write(_PREFIX.pack(_MAGIC, len(header), zlib.crc32(header)) + header)
    for part in blocks:
        file.write(part.data)


def read_entry(path: Path) -> Arrays:
    """Verify every byte, then return the arrays. Changing them never changes the file."""
    with _well_formed():
        return _read_arrays(path)


def read_sources(path: Path) -> frozenset[str]:
    """Return an entry's sources, from its header alone. Release 0.1.0 recorded none."""
    with _well_formed(), path.open("rb") as file:
        return frozenset(_read_header(file, path.name).get("sources", ()))


@contextlib.contextmanager
def _well_formed() -> Iterator[None]:
    """An entry may come from a pack, so a header with the right checksum may still hold anything."""
    try:
        yield
    except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError) as error:
        raise DamagedEntry("malformed header") from error


def _read_arrays(path: Path) -> Arrays:
    with path.open("rb") as file:
        header = _read_header(file, path.name)
        start = file.tell()
        # Reading through one small buffer, and not through the mapping, keeps unused entries out of resident memory.
        chunk, checksum = np.empty(_CHUNK_BYTES, np.uint8), 0
        while count := file.readinto(chunk.data):
            checksum = _checksum(chunk[:count], checksum)
        if checksum != header["checksum"]:
            raise DamagedEntry("wrong checksum")
        if header["bytes"] < _SMALLEST_MAPPED_BYTES:
            file.seek(0)
            content: Any = bytearray(file.read())
        else:
            # Copy-on-write, since numba would compile each kernel again for read-only arrays.
            content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
    return {
        key: np.frombuffer(content, item["type"], math.prod(item["shape"]), start + item["offset"]).reshape(
            item["shape"]
        )
        for key, item in header["arrays"].items()
    }


def _read_header(file: BinaryIO, name: str) -> dict[str, Any]:
    size = os.fstat(file.fileno()).st_size
    magic, length, checksum = _PREFIX.unpack(file.read(_PREFIX.size).ljust(_PREFIX.size))
    if magic != _MAGIC or length > size:
        raise DamagedEntry("not an entry")
    text = file.read(length)
    if not text or zlib.crc32(text) != checksum:
        raise DamagedEntry("wrong header")
    header: dict[str, Any] = json.loads(text)
    if header["name"] != name or file.tell() + header["bytes"] != size:
        raise DamagedEntry("wrong name or length")
    return header


def _checksum(blocks: np.ndarray, previous: int) -> int:
    """Continue a CRC-32 over the 64-bit sums of whole blocks, which is several times as fast as one over the bytes."""
    return zlib.crc32(blocks.view("<u8").reshape(-1, _BLOCK_BYTES // 8).sum(axis=1).data, previous)
