"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.files import check_input_file, reading, warn
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: StrPath, *, progress: Progress | None = None, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text, with '\\n' between lines. What is not Unicode is read as Windows-1252, with a warning."""
    path = Path(path)
    with reading(path):
        if path.is_file() and path.stat().st_size == 0:
            return ""
        check_input_file(path)
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MB. Check that it is the right file.")
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as 'CSV UTF-8'.")
    encoding = _encoding(content)
    text = content.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check that it is the right file, and save it as UTF-8.")
    if text.isascii():
        return text
    lines = text.split("\n")
    legacy = [number for number, line in enumerate(lines) if _NOT_UTF8.search(line)]
    for number in legacy:  # line by line, since tables get pasted together from several sources
        lines[number] = lines[number].encode("utf-8", errors="surrogateescape").decode("cp1252", errors="replace")
    if legacy:
        warn(
            progress,
            f"{path} is not UTF-8, so it was read as Windows-1252; line {legacy[0] + 1} reads "
            f"{lines[legacy[0]].strip()[:60]!r}. If that is wrong, save the file as UTF-8.",
        )
    return "\n".join(lines)


def write_text(path: StrPath, text: str) -> None:
    """Write UTF-8 text atomically, with the same bytes on every system."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", errors="backslashreplace"))


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    # UTF-16 without a mark: the digits, separators and line ends have a zero in every other byte.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    return "utf-8" if max(even, odd) * 8 <= len(content) else "utf-16-le" if odd > even else "utf-16-be"
