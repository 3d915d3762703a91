"""Lists of scans, typed in an editor or saved by a spreadsheet."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.io.formats import StrPath, image_suffix
from MultiAtlasSegLib.io.tables import MISSING_CELLS, Row, plain_header, split_rows, table_lines
from MultiAtlasSegLib.io.text import read_text

IMAGE_COLUMNS = ("second_channel", "mask", "lesion", "initial_labels")  # each is an argument of `segment`
_HEADERS = (
    "scan", "scans", "scanpath", "image", "images", "imagepath", "t1", "t1w",
    "path", "paths", "filepath", "file", "files", "filename", "folder", "input",
)  # fmt: skip
_OPTIONAL = {plain_header(column): column for column in ("subject", "session", *IMAGE_COLUMNS)}
_OPTIONAL |= {"subjectid": "subject", "participantid": "subject", "sessionid": "session"}
_MEASURE = "measure_"
_MEASURE_HEADER = re.compile(r"measure[\W_]+(.+)", re.IGNORECASE)
_LIKE_A_TYPO = 0.8  # as difflib's ratio


@dataclass(frozen=True)
class ListedScan:
    """A list's row. `images` are by their names in `IMAGE_COLUMNS`, and `measures` by the NAME of `measure_NAME`."""

    path: Path
    subject: str = ""
    session: str = ""
    images: Mapping[str, Path] = field(default_factory=dict)
    measures: Mapping[str, Path] = field(default_factory=dict)


def read_scan_list(source: StrPath, *, progress: Progress | None = None) -> list[Path]:
    """Return the scans in a list: one a line, or a table's column. Relative paths start at the list's folder."""
    return [listed.path for listed in read_listed_scans(Path(source), progress)]


def read_listed_scans(path: Path, progress: Progress | None = None) -> list[ListedScan]:
    """Return the rows of a list. A path that does not exist is returned too, so that it is reported and not lost."""
    text = read_text(path, progress=progress)
    lines = [line.strip() for line in table_lines(path, text)]
    whole_lines = [Row(number, [line]) for number, line in enumerate(lines, start=1) if line]
    rows = split_rows(path, text)
    if _count_existing(path, whole_lines) > _count_existing(path, rows):  # a name holds a comma
        rows = whole_lines
    rows = [row for row in rows if not row.cells[0].startswith("#") or os.path.exists(_resolved(path, row.cells[0]))]
    first = next((index for index, row in enumerate(rows) if _lists_a_scan(path, row)), None)
    if first is None:
        raise InputError(f"{path} lists no scan. Give one image file or DICOM folder a line, or a column named 'scan'.")
    column, start = _named_column(path, rows, first) or (_only_column(path, rows[first:]), None)
    if start is None:
        start = _top(rows, first)
        for row in rows[:start]:
            if not _is_header(row):
                title = f"{path}, line {row.line}: {row.cells[0][:60]!r}"
                warn(progress, f"{title} names no scan, and was taken as a title.")
    header = rows[start - 1] if start else Row(0, [])
    optional = _optional_columns(path, header, column, progress)
    listed: list[ListedScan] = []
    for row in rows[start:]:
        if optional and any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{path}, line {row.line}: it has more cells than the header. "
                "Put quotation marks around a cell that holds the separator."
            )
        if not row.cell(column):
            warn(progress, f"{path}, line {row.line} names no scan, and was left out.")
        elif row.cells != header.cells:  # lists get pasted together
            listed.append(_listed(path, row, column, optional))
    return listed


def _listed(path: Path, row: Row, column: int, optional: Mapping[str, int]) -> ListedScan:
    cells = {name: row.cell(at) for name, at in optional.items() if row.cell(at).lower() not in MISSING_CELLS}
    subject, session = cells.pop("subject", ""), cells.pop("session", "")
    files = {name: Path(os.path.abspath(_resolved(path, cell))) for name, cell in cells.items()}
    images = {name: files.pop(name) for name in IMAGE_COLUMNS if name in files}
    measures = {name.removeprefix(_MEASURE): file for name, file in files.items()}
    return ListedScan(_resolved(path, row.cell(column)), subject, session, images, measures)


def _optional_name(cell: str) -> str | None:
    measure = _MEASURE_HEADER.fullmatch(cell)
    return _MEASURE + measure[1] if measure and not image_suffix(cell) else _OPTIONAL.get(plain_header(cell))


def _optional_columns(path: Path, header: Row, scans: int, progress: Progress | None) -> dict[str, int]:
    """Other columns, such as age, are the user's own. Only one that looks like a misspelling gets a warning."""
    columns: dict[str, int] = {}
    place = f"{path}, line {header.line}"
    for column, cell in enumerate(header.cells):
        name = _optional_name(cell)
        if name is None:
            for near in difflib.get_close_matches(plain_header(cell), [*_OPTIONAL, "measure"], 1, _LIKE_A_TYPO):
                meant = _OPTIONAL.get(near, f"{_MEASURE}NAME")
                warn(progress, f"{place}: the column {cell[:60]!r} is not used. To have it read, call it '{meant}'.")
        elif column != scans and columns.setdefault(name, column) != column:
            raise InputError(f"{place}: two columns mean '{name}'. Remove or rename one.")
    return columns


def _is_header(row: Row) -> bool:
    return len(row.cells) > 1 and any(map(_optional_name, row.cells))


def _lists_a_scan(path: Path, row: Row) -> bool:
    """A folder beside the list may well be called as a column is."""
    cells = [cell for cell in row.cells if len(row.cells) == 1 or not _optional_name(cell)]
    return any(_is_scan(path, cell) for cell in cells)


def _named_column(path: Path, rows: list[Row], first: int) -> tuple[int, int] | None:
    """Return the column of scans that a header above the row `first` names, and the row after that header."""
    for index in reversed(range(first)):
        names = [plain_header(cell) for cell in rows[index].cells]
        for column in (names.index(name) for name in _HEADERS if name in names):
            if any(_is_scan(path, row.cell(column)) for row in rows[first:]):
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
