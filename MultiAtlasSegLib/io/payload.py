"""The voxels that follow a NRRD or MetaImage header, or lie in the files that it names."""

import bz2
import math
import zlib
from collections.abc import Iterator, Sequence
from io import BufferedReader
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.files import check_input_file, reading
from MultiAtlasSegLib.io.formats import GZIP_MAGIC

_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS
_MOST_SKIPPED_BYTES = 2**30


def read_payload(
    path: Path,
    files: Sequence[Path],
    *,
    shape: Sequence[int],
    dtype: np.dtype,
    encoding: str,
    offset: int = 0,
    skip_lines: int = 0,
    skip_bytes: int = 0,
) -> np.ndarray:
    """Read voxels whose first axis runs fastest, an equal share from each file.

    `encoding` is raw, deflate, bzip2 or text. `skip_bytes` counts decoded bytes; -1 means that the voxels come last.
    """
    claimed = math.prod(shape) * dtype.itemsize
    if not files or claimed % len(files) or skip_bytes < (0 if encoding == "text" else -1):
        raise stored.damaged(path, "its header does not say where its voxels are")
    share = claimed // len(files)
    content = bytearray()
    for file in files:
        check_input_file(file)
        with reading(file), file.open("rb") as stream:
            stream.seek(offset)
            for _ in range(skip_lines):
                if not stream.readline():
                    break
            available = file.stat().st_size - stream.tell()
            skip = max(available - share, 0) if skip_bytes == -1 and encoding == "raw" else max(skip_bytes, 0)
            most = {"raw": available, "deflate": available * stored.BEST_DEFLATE_RATIO}.get(encoding, math.inf)
            start, dropped = len(content), 0
            if skip + share <= most:
                try:
                    for chunk in _decoded(stream, encoding, dtype):
                        content += chunk
                        if skip_bytes == -1 and encoding != "raw":  # only the end of the data tells what to skip
                            dropped += max(len(content) - start - share, 0)
                            del content[start : max(len(content) - share, start)]
                            if dropped > _MOST_SKIPPED_BYTES:
                                raise ValueError("far more data than the header describes")
                        elif len(content) - start > skip + share:
                            break
                except EOFError:
                    raise stored.truncated(file, share) from None
                except (zlib.error, OSError, ValueError, OverflowError) as error:
                    raise stored.damaged(file, f"its voxel data are corrupt ({error!s:.80})") from None
            if len(content) - start < skip + share:
                raise stored.truncated(file, share)
            del content[start + skip + share :], content[start : start + skip]
    return stored.native_voxels(content, shape, dtype)


def _decoded(stream: BufferedReader, encoding: str, dtype: np.dtype) -> Iterator[bytes]:
    if encoding == "text":
        while lines := stream.readlines(stored.CHUNK_BYTES):
            yield np.array(b" ".join(lines).replace(b",", b" ").decode().split(), dtype).tobytes()
    elif encoding == "deflate":
        yield from _inflated(stream)
    else:
        source = bz2.BZ2File(stream) if encoding == "bzip2" else stream
        while chunk := source.read(stored.CHUNK_BYTES):
            yield chunk


def _inflated(stream: BufferedReader) -> Iterator[bytes]:
    pending = b""
    while True:
        inflater = zlib.decompressobj(_ZLIB_OR_GZIP)
        while not inflater.eof:
            pending = pending or stream.read(stored.CHUNK_BYTES)
            chunk = inflater.decompress(pending, stored.CHUNK_BYTES)
            if not (chunk or pending or inflater.eof):
                raise EOFError
            pending = inflater.unconsumed_tail
            yield chunk
        pending = inflater.unused_data + stream.read(2)
        if not pending.startswith(GZIP_MAGIC):  # parallel compressors write several members
            return
