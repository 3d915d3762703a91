"""Tables as spreadsheets save them, and tables that are safe to open in one."""

import csv
import itertools
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.limits import MAX_TABLE_ROWS
from MultiAtlasSegLib.io.text import read_text, write_text

_DELIMITERS = "\t;,|"
_SNIFFED_ROWS = 200
# Where a formula may start: with the cell, or after a separator at which another country's spreadsheet splits it.
_FORMULA = r"""(?='*[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])"""
_TO_ESCAPE = re.compile(rf"(^|[;\t\n]){_FORMULA}")
_ESCAPED = re.compile(rf"(^|[;\t\n])'{_FORMULA}")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def write_csv(path: StrPath, header: Sequence[str], rows: Iterable[Sequence[object]], *, delimiter: str = ",") -> None:
    """Write a UTF-8 table atomically. None is an empty cell; text that a spreadsheet would run gets a leading quote."""
    lines = ([_written(cell) for cell in row] for row in itertools.chain([header], rows))
    quoted = re.compile(f'["\n\t;{delimiter}]')  # a spreadsheet may split at any of these
    lines = (['"' + cell.replace('"', '""') + '"' if quoted.search(cell) else cell for cell in line] for line in lines)
    write_text(path, "".join(delimiter.join(line) + "\n" for line in lines))


def read_csv(path: StrPath, *, progress: Progress | None = None) -> list[dict[str, str]]:
    """Return a table's rows by its first row's names. It undoes the escapes of `write_csv`."""
    rows = split_rows(Path(path), read_text(path, progress=progress))
    if not rows:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    header = rows[0].cells
    return [dict(zip(header, itertools.chain(row.cells, itertools.repeat("")), strict=False)) for row in rows[1:]]


def split_rows(path: Path, text: str, *, delimiter: str | None = None) -> list[Row]:
    """Split a table into rows of trimmed cells. Empty rows are left out."""
    lines = table_lines(path, text)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.IGNORECASE):  # Excel's own hint
        delimiter, lines[0] = declared[1], "\n"
    delimiter = delimiter or sniff_delimiter(lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append(Row(line, [_ESCAPED.sub(r"\1", cell).strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotation marks.") from None
    return rows


def table_lines(path: Path, text: str) -> list[str]:
    if text.count("\n") > MAX_TABLE_ROWS:
        raise InputError(
            f"{path} has more than the limit of {MAX_TABLE_ROWS:,} rows. Remove those that are not needed."
        )
    return [line + "\n" for line in text.split("\n")]


def sniff_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter that splits the most rows into one number of cells."""
    sample = list(
        itertools.islice((line for line in lines if line.strip() and not line.startswith("#")), _SNIFFED_ROWS)
    )

    def agreeing_rows(delimiter: str) -> int:
        try:
            widths = Counter(len(cells) for cells in csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    return max(_DELIMITERS, key=agreeing_rows)


def _written(cell: object) -> str:
    text = "" if cell is None else str(cell).replace("\r\n", "\n").replace("\r", "\n")
    if isinstance(cell, numbers.Number) or _NUMBER.fullmatch(text):
        return text
    return _TO_ESCAPE.sub(r"\1'", text)
