"""Label names and colours: BIDS TSV, CSV, FreeSurfer's LUT, ITK-SNAP's label file and Slicer's colour tables."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE, Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.limits import MAX_LABEL_ID, MAX_LABELS
from MultiAtlasSegLib.io.tables import MISSING_CELLS, Row, split_rows, table_lines, write_csv
from MultiAtlasSegLib.io.text import read_text

Record = tuple[int, dict[str, str]]  # a line's number, and its cells by the keys of _COLUMNS and _OPTIONAL

# The headers that mean each column, likeliest first, in lower case and with letters alone.
# A column called "label" may hold ids or names; if it holds text, it counts as "labeltext".
_IDS = ("index", "labelvalue", "labelid", "labelindex", "labelnumber", "id", "idx", "roiid", "label")
_NAMES = ("name", "labelname", "structure", "structurename", "structname", "region", "roiname")
_COLUMNS = {
    "index": (*_IDS, "value", "number", "no"),
    "name": (*_NAMES, "labeltext", "label", "roi", "description"),
    "red": ("r", "red", "colorr"),
    "green": ("g", "green", "colorg"),
    "blue": ("b", "blue", "colorb"),
}
_TISSUE_NAMES = {CSF: "csf", GREY: "grey", WHITE: "white"}
_TISSUES = {spelling: tissue for tissue, name in _TISSUE_NAMES.items() for spelling in (name, str(tissue))}
_TISSUES |= {"gray": GREY, "gm": GREY, "wm": WHITE}
# As spreadsheets write a tick in English, German, French and Spanish.
_YES = ("1", "1.0", "x", "y", "yes", "true", "wahr", "vrai", "verdadero")
_NO = ("0", "0.0", "n", "no", "false", "falsch", "faux", "falso")
_RGB = r"(?P<red>\d+)\s+(?P<green>\d+)\s+(?P<blue>\d+)"
_ITK_SNAP = re.compile(rf'(?P<index>\d+) {_RGB} [\d.]+ \d \d "(?P<name>.*)"')
# With opacity and tissue type, with opacity, or with neither. Names typed by hand may have spaces.
_COLOR_TABLES = tuple(
    re.compile(rf"(?P<index>\d+) (?P<name>{name}) {_RGB}(?: \d+){{{more}}}(?: ?#.*)?")
    for name, more in ((r"\S+", "2"), (".+?", "1"), (".+?", "0"))
)
_NAMES_ALONE = re.compile(r"(?P<index>\d+) (?P<name>.+)")
_MOST_TITLE_ROWS = 100
_LONGEST_LINE = 2_000


def read_label_table(path: StrPath, *, progress: Progress | None = None) -> LabelTable:
    """Read a table of labels. Its format is recognised from its content."""
    path = Path(path)
    text = read_text(path, progress=progress)
    rows = split_rows(path, text)
    records = (
        _with_header(path, rows) or _with_header(path, _aligned_rows(path, text)) or _without_header(path, rows, text)
    )
    labels: dict[int, Label] = {}
    for line, cells in records:
        try:
            label = label_from_cells(cells)
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}. Correct that line, or remove it.") from None
        if labels.setdefault(label.id, label) != label:
            raise InputError(
                f"{path}, line {line}: the index {label.id} is already that of '{labels[label.id].name}'. "
                "Give each label one row."
            )
        if len(labels) - (0 in labels) > MAX_LABELS:
            raise InputError(
                f"{path} has more than the limit of {MAX_LABELS:,} labels. Remove those that no atlas has."
            )
    if not labels.keys() - {0}:
        raise InputError(f"{path} names no label. Give it the columns 'index' and 'name', and a row for each label.")
    return LabelTable(labels.values())


def write_label_table(table: LabelTable, path: StrPath) -> None:
    """Write a BIDS TSV, or a CSV if that is the extension. Columns that no label uses are left out."""
    labels = [label_cells(label) for label in table]
    header = ["index", "name", *(name for name in _OPTIONAL if any(name in cells for cells in labels))]
    rows = ([cells.get(name) or "n/a" for name in header] for cells in labels)
    write_csv(path, header, rows, delimiter="," if Path(path).suffix.lower() == ".csv" else "\t")


def label_cells(label: Label) -> dict[str, str]:
    """Return a label's row of labels.tsv, by column. Optional columns that it does not use are left out."""
    used = {name: column.write(value) for name, column in _OPTIONAL.items() if (value := getattr(label, column.field))}
    return {"index": str(label.id), "name": label.name, **used}


def label_from_cells(cells: Mapping[str, str]) -> Label:
    """Return the label of a row of labels.tsv, by column. Raises `ValueError` for a cell that cannot be read."""
    label_id = _label_id(cells.get("index", ""))
    given = {key: cell for key, cell in cells.items() if cell.lower() not in MISSING_CELLS}
    if channels := [given[key] for key in ("red", "green", "blue") if key in given]:
        given.setdefault("color", " ".join(channels))
    name = _one_line(cells.get("name", ""))
    optional = {column.field: column.read(given[key]) for key, column in _OPTIONAL.items() if key in given}
    return Label(label_id, name if name not in ("", "n/a") else f"Label {label_id}", **optional)


def _with_header(path: Path, rows: list[Row]) -> list[Record]:
    for position, header in enumerate(rows[:_MOST_TITLE_ROWS]):
        columns = _columns(header, rows[position + 1 : position + _MOST_TITLE_ROWS])
        if "index" not in columns or "name" not in columns:
            continue
        body = [row for row in rows[position + 1 :] if not _is_comment(row, columns) and row.cells != header.cells]
        if header.cells[0].startswith("#") and any(len(row.cells) != len(header.cells) for row in body):
            break  # a LUT's comment that names its columns
        _check_one_index(path, header, body, columns["index"])
        for row in body:
            _check_row(path, row, len(header.cells))
        return [(row.line, {key: row.cells[at] for key, at in columns.items() if at < len(row.cells)}) for row in body]
    return []


def _aligned_rows(path: Path, text: str) -> list[Row]:
    """A TSV whose tabs an editor has turned into spaces: wide gaps part its cells, or else each is a word."""
    lines = [(number, line.rstrip()) for number, line in enumerate(table_lines(path, text), start=1) if line.strip()]
    lines = [(number, line) for number, line in lines if not line.startswith("#")]
    width = len(lines[0][1].split()) if lines else 0
    rows = []
    for number, line in lines:
        cells = re.split(r"\s{2,}|\t", line.strip())
        rows.append(Row(number, cells if len(cells) == width else line.split(maxsplit=1 if width == 2 else -1)))
    return rows


def _names(header: Row) -> list[str]:
    return [re.sub("[^a-z]", "", cell.lower()) for cell in header.cells]


def _numbers(rows: list[Row], column: int) -> list[str]:
    """Return a column's cells if most are whole numbers, else none."""
    cells = [row.cells[column] for row in rows if column < len(row.cells)]
    return cells if 2 * sum(cell.split(".")[0].isdecimal() for cell in cells) > len(cells) else []


def _check_one_index(path: Path, header: Row, body: list[Row], chosen: int) -> None:
    """A column that merely counts the rows would give every structure another's name."""
    for column, name in enumerate(_names(header)):
        if name in _IDS and _numbers(body, column) not in ([], _numbers(body, chosen)):
            raise InputError(
                f"{path} has two columns of ids that differ, '{header.cells[chosen]}' and '{header.cells[column]}'. "
                "Call the one with the label maps' values 'index', and remove or rename the other."
            )


def _columns(header: Row, below: list[Row]) -> dict[str, int]:
    names = _names(header)
    if "label" in names and below and not _numbers(below, names.index("label")):
        names[names.index("label")] = "labeltext"
    columns: dict[str, int] = {}
    for key, spellings in (_COLUMNS | {key: column.spellings for key, column in _OPTIONAL.items()}).items():
        found = [names.index(name) for name in spellings if name in names and names.index(name) not in columns.values()]
        if found:
            columns[key] = found[0]
    return columns


def _is_comment(row: Row, columns: dict[str, int]) -> bool:
    has_index = any(cell.isdecimal() for cell in row.cells[columns["index"] :][:1])
    return row.cells[0].startswith("#") and not has_index


def _check_row(path: Path, row: Row, width: int) -> None:
    if any(row.cells[width:]):
        raise InputError(
            f"{path}, line {row.line}: it has more cells than the header. "
            "Put quotation marks around a name that holds the separator."
        )
    if any(re.search(r"\n\s*\d+[\t,;]", cell) for cell in row.cells):
        raise InputError(f"{path}, line {row.line}: a quotation mark is not closed, so rows run together. Close it.")


def _without_header(path: Path, rows: list[Row], text: str) -> list[Record]:
    """The formats that are separated by spaces, and plain rows of index, name and perhaps colour."""
    numbered = enumerate(table_lines(path, text), start=1)
    lines = [(number, " ".join(line.split())) for number, line in numbered if line.strip(" \t\n,;")]
    lines = [(number, line) for number, line in lines if not line.lstrip('"').startswith("#")]
    while lines and not re.match(r'[\s",;]*-?\d+\b(?!-)', lines[0][1]):  # a title
        del lines[0]
    if not lines:
        return []
    if overlong := [number for number, line in lines if len(line) > _LONGEST_LINE]:
        raise InputError(f"{path}, line {overlong[0]}: it is too long for a label. Check that this is the right file.")
    for pattern in (_ITK_SNAP, *_COLOR_TABLES):
        matches = [pattern.fullmatch(line) for _, line in lines]
        if all(matches):
            return _matched(path, lines, matches)
    for patterns in ([_ITK_SNAP], _COLOR_TABLES[1:]):
        matches = [next(filter(None, (pattern.fullmatch(line) for pattern in patterns)), None) for _, line in lines]
        if 2 * sum(map(bool, matches)) > len(lines):
            return _matched(path, lines, matches)
    body = [row for row in rows if row.line >= lines[0][0] and not row.cells[0].startswith("#")]
    if body and body[0].cells[0].isdecimal() and len(body[0].cells) > 1:
        return [(row.line, _by_position(path, row)) for row in body]
    return _matched(path, lines, [_NAMES_ALONE.fullmatch(line) for _, line in lines])


def _matched(path: Path, lines: list[tuple[int, str]], matches: list[re.Match[str] | None]) -> list[Record]:
    records = []
    for (number, line), match in zip(lines, matches, strict=True):
        if match is None:
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not a label in the table's format. "
                "Correct it, or give the table a header with the columns 'index' and 'name'."
            )
        records.append((number, match.groupdict()))
    return records


def _by_position(path: Path, row: Row) -> dict[str, str]:
    rest = [cell for cell in row.cells[2:] if cell]
    _check_row(path, row, len(row.cells))
    cells = dict(zip(("index", "name"), row.cells, strict=False))
    if len(rest) in (3, 4) and all(cell.isdecimal() for cell in rest):
        return cells | {"color": " ".join(rest)}
    if len(rest) > 1 or (rest and not rest[0].startswith("#")):
        raise InputError(f"{path}, line {row.line}: its columns are unknown. Add a header, such as 'index,name,color'.")
    return cells | {"color": "".join(rest)}


def _one_line(cell: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", cell).split())


def _label_id(cell: str) -> int:
    # '1.000' is not taken: it is a thousand in much of Europe.
    found = re.fullmatch(r"'?\+?(\d{1,12})(?:[.,]00?)?", cell)
    if found is None or int(found[1]) > MAX_LABEL_ID:
        raise ValueError(f"the index {cell[:40]!r} is not a whole number from 0 to {MAX_LABEL_ID}, in plain digits")
    return int(found[1])


def _color(cell: str) -> tuple[int, int, int]:
    if found := re.fullmatch(r"(?:#|0x)?([0-9a-f]{6})(?:[0-9a-f]{2})?|#([0-9a-f]{3})", cell.lower()):
        parts = list(bytes.fromhex(found[1] or "".join(digit * 2 for digit in found[2])))
    else:
        numbers = re.findall(r"[^\s,;]+", re.sub(r"^(rgba?)?[(\[]|[)\]]$", "", cell.lower()))
        if len(numbers) not in (3, 4) or not all(re.fullmatch(r"\d{1,3}(\.\d*)?", number) for number in numbers):
            numbers = ["256"] * 3
        values = [float(number) for number in numbers[:3]]
        scale = 255 if "." in cell and max(values) <= 1 else 1
        parts = [round(value * scale) for value in values]
    if max(parts) > 255:
        raise ValueError(f"the colour {cell[:40]!r} is neither '#rrggbb' nor three numbers from 0 to 255")
    return parts[0], parts[1], parts[2]


def _tissue(cell: str) -> int | None:
    word = re.sub(r"[-_ ]?matter$|\.0$", "", cell.lower())
    if word not in (*_TISSUES, "0", "other", "background"):
        raise ValueError(f"the tissue {cell[:40]!r} is none of csf, grey, white and n/a")
    return _TISSUES.get(word)


def _initial_ids(cell: str) -> tuple[int, ...]:
    return tuple(_label_id(part) for part in re.findall(r"[^\s,;|+]+", cell))


def _groups(cell: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(_one_line, cell.split(";")))))


def _when_missing(cell: str) -> str:
    if cell.lower() not in ("untraced", "absent"):
        raise ValueError(f"the column when_missing holds {cell[:40]!r}, which is neither untraced nor absent")
    return cell.lower()


def _ignore(cell: str) -> bool:
    if cell.lower() not in (*_YES, *_NO):
        raise ValueError(f"the column ignore holds {cell[:40]!r}, which is neither yes nor no")
    return cell.lower() in _YES


@dataclass(frozen=True)
class _Column:
    """An optional column: its field of `Label`, the headers that mean it, and how a cell is read and written."""

    field: str
    spellings: tuple[str, ...]
    read: Callable[[str], Any]
    write: Callable[[Any], str]


# In the order in which they are written. A new column is a line here and a field of `Label`.
_OPTIONAL = {
    "color": _Column("color", ("color", "colour", "rgb", "hex"), _color, lambda rgb: "#" + bytes(rgb).hex()),
    "tissue": _Column("tissue", ("tissue", "tissueclass", "tissuetype"), _tissue, _TISSUE_NAMES.__getitem__),
    "initial_index": _Column("initial_ids", ("initialindex",), _initial_ids, lambda ids: " ".join(map(str, ids))),
    "groups": _Column("groups", ("groups", "group"), _groups, ";".join),
    "ignore": _Column("ignore", ("ignore",), _ignore, lambda _: "yes"),
    "terminology": _Column("terminology", ("terminology",), _one_line, str),
    "when_missing": _Column("when_missing", ("whenmissing",), _when_missing, str),
}
