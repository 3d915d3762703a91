"""Lists of scans, typed in an editor or saved by a spreadsheet."""

import os
import re
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.io.formats import StrPath, image_suffix
from MultiAtlasSegLib.io.tables import Row, split_rows, table_lines
from MultiAtlasSegLib.io.text import read_text

_HEADERS = (
    "scan", "scans", "scanpath", "image", "images", "imagepath", "t1", "t1w",
    "path", "paths", "filepath", "file", "files", "filename", "folder", "input",
)  # fmt: skip


def read_scan_list(source: StrPath, *, progress: Progress | None = None) -> list[Path]:
    """Return the scans in a list: one a line, or a table's column. Relative paths start at the list's folder."""
    path, text = Path(source), read_text(source, progress=progress)
    lines = [line.strip() for line in table_lines(path, text)]
    whole_lines = [Row(number, [line]) for number, line in enumerate(lines, start=1) if line]
    rows = split_rows(path, text)
    if _count_existing(path, whole_lines) > _count_existing(path, rows):  # a name holds a comma
        rows = whole_lines
    rows = [row for row in rows if not row.cells[0].startswith("#") or os.path.exists(_resolved(path, row.cells[0]))]
    first = next((index for index, row in enumerate(rows) if any(_is_scan(path, cell) for cell in row.cells)), None)
    if first is None:
        raise InputError(f"{path} lists no scan. Give one image file or DICOM folder a line, or a column named 'scan'.")
    column, start = _named_column(path, rows, first) or (_only_column(path, rows[first:]), None)
    if start is None:
        start = _top(rows, first)
        for row in rows[:start]:
            warn(progress, f"{path}, line {row.line}: {row.cells[0][:60]!r} names no scan, and was taken as a title.")
    for row in rows[start:]:
        if not _cell(row, column):
            warn(progress, f"{path}, line {row.line} names no scan, and was left out.")
    return [_resolved(path, cell) for row in rows[start:] if (cell := _cell(row, column))]


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _named_column(path: Path, rows: list[Row], first: int) -> tuple[int, int] | None:
    """Return the column of scans that a header above the row `first` names, and the row after that header."""
    for index in reversed(range(first)):
        names = [re.sub(r"[\W_]", "", cell.lower()) for cell in rows[index].cells]
        for column in (names.index(name) for name in _HEADERS if name in names):
            if any(_is_scan(path, _cell(row, column)) for row in rows[first:]):
                return column, index + 1
    return None


def _top(rows: list[Row], first: int) -> int:
    """Return where the scans begin. Above the first that exists, a row like it but for its digits is a missing one."""
    patterns = [re.sub("[0-9]+", "0", "".join(row.cells)) for row in rows[: first + 1]]
    return patterns.index(patterns[-1])


def _only_column(path: Path, rows: list[Row]) -> int:
    columns = {column for row in rows for column, cell in enumerate(row.cells) if _is_scan(path, cell)}
    if len(columns) > 1:
        raise InputError(f"{path} has several columns of paths. Add a header, and name the one to segment 'scan'.")
    return columns.pop()


def _count_existing(path: Path, rows: list[Row]) -> int:
    return sum(any(cell and os.path.exists(_resolved(path, cell)) for cell in row.cells) for row in rows)


def _is_scan(path: Path, cell: str) -> bool:
    if not cell or cell.lower() in _HEADERS:
        return False
    return (
        bool(image_suffix(cell.strip("'\"")))
        or os.path.exists(_resolved(path, cell))
        or bool(re.fullmatch(r"[^\s]*[^\s\d][/\\]\S*", cell))
    )


def _resolved(path: Path, cell: str) -> Path:
    """A list may come from another system, or from Explorer's 'Copy as path'."""
    literal = path.parent / cell
    return (
        literal if os.path.lexists(literal) else path.parent / os.path.expanduser(cell.strip("'\"").replace("\\", "/"))
    )
