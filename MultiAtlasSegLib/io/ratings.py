"""ratings.csv: a reviewer's verdict on each scan of a study, as its report or a spreadsheet saves it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.tables import MISSING_CELLS, Row, plain_header, split_rows, write_csv
from MultiAtlasSegLib.io.text import read_text

RATINGS_NAME = "ratings.csv"
RATINGS = ("pass", "edit", "fail")
_COLUMNS = ("scan", "rating")


def read_ratings(path: Path, *, progress: Progress | None = None) -> dict[str, str]:
    """Return each rated scan's rating, by its name as written. A file that does not exist holds none."""
    rows = split_rows(path, read_text(path, progress=progress)) if path.exists() else []
    rows = [row for row in rows if not row.cells[0].startswith("#") or len(list(filter(None, row.cells))) > 1]
    headers = [row for row in rows if set(_COLUMNS) <= set(map(plain_header, row.cells))]
    if not headers:
        if rows:
            raise InputError(f"{path} lacks the columns 'scan' and 'rating'. Download it again, or add that header.")
        return {}
    columns = [list(map(plain_header, headers[0].cells)).index(name) for name in _COLUMNS]
    ratings: dict[str, str] = {}
    for row in rows:
        name, rating = row.cell(columns[0]), row.cell(columns[1]).lower()
        if row.line < headers[0].line or row in headers or rating in MISSING_CELLS:
            continue
        if rating not in RATINGS or not name:
            raise _unreadable(path, row, name, rating)
        if ratings.setdefault(name, rating) != rating:
            raise InputError(f"{path}, line {row.line}: {name} is rated both {ratings[name]} and {rating}. Keep one.")
    return ratings


def write_ratings(path: Path, ratings: Mapping[str, str]) -> None:
    write_csv(path, _COLUMNS, sorted(ratings.items()))


def match_ratings(ratings: Mapping[str, str], names: Collection[str]) -> tuple[dict[str, str], list[str]]:
    """Return the ratings by the study's own `names`, and the rated names that match no scan.

    A spreadsheet turns 007 into 7, so a name also matches in its loose form, if only one scan has that.
    """
    by_loose: dict[str, list[str]] = {}
    for name in names:
        by_loose.setdefault(_loose(name), []).append(name)
    matched, strays = {name: rating for name, rating in ratings.items() if name in names}, []
    for written in [name for name in ratings if name not in names]:
        found = by_loose.get(_loose(written), [])
        if len(found) != 1 or matched.setdefault(found[0], ratings[written]) != ratings[written]:
            strays.append(written)
    return matched, strays


def _loose(name: str) -> str:
    number = re.fullmatch(r"'?0*(\d+)(?:[.,]00?)?", name)
    return number[1] if number else unicodedata.normalize("NFC", name).casefold()


def _unreadable(path: Path, row: Row, name: str, rating: str) -> InputError:
    cause = f"the rating {rating[:40]!r} is none of pass, edit and fail" if name else "the rating names no scan"
    return InputError(f"{path}, line {row.line}: {cause}. Correct that line, or remove it.")
