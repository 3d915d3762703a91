"""Tables as spreadsheets save them, and tables that are safe to open in one."""

import csv
import functools
import itertools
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

MISSING_CELLS = ("", "n/a", "na", "nan", "none", "null", "-", "#n/a")  # in lower case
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

    def cell(self, column: int) -> str:
        """Return a cell, which is empty where the row ends early."""
        return self.cells[column] if column < len(self.cells) else ""


def write_csv(path: StrPath, header: Sequence[str], rows: Iterable[Sequence[object]], *, delimiter: str = ",") -> None:
    """Write a UTF-8 table atomically. None is an empty cell; text that a spreadsheet would run gets a leading quote."""
    write_text(path, "".join(csv_line(row, delimiter) for row in itertools.chain([header], rows)))


def csv_line(row: Sequence[object], delimiter: str = ",") -> str:
    """Return a row as `write_csv` writes it."""
    cells = [
        "" if cell is None else str(cell) if isinstance(cell, (int, float)) else _escaped(str(cell), delimiter)
        for cell in row
    ]
    return delimiter.join(cells) + "\n"


def plain_header(cell: str) -> str:
    """Return the form in which two spellings of a column's name are equal."""
    return re.sub(r"[\W_]", "", cell.lower())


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


@functools.lru_cache(maxsize=4096)  # a study's tables repeat the same names for every scan
def _escaped(text: str, delimiter: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not _NUMBER.fullmatch(text):
        text = _TO_ESCAPE.sub(r"\1'", text)
    splits = any(mark in text for mark in f'"\n\t;{delimiter}')  # a spreadsheet may split at any of these
    return '"' + text.replace('"', '""') + '"' if splits else text
