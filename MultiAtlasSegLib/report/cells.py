"""Sortable tables, and the words and numbers that fill them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.report.page import Html, join, tag


def structure_name(label: Label) -> Html:
    return join([tag("span", class_="swatch", style="background:rgb({},{},{})".format(*label.rgb)), label.name])


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def volume_text(volume_mm3: float) -> str:
    """Whole cubic millimetres, but three digits for the small structures of small animals."""
    return f"{volume_mm3:,.0f}" if abs(volume_mm3) >= 100 else f"{volume_mm3:.3g}"


@dataclass(frozen=True)
class Cell:
    """A table's cell that sorts by `key`, and not by its text. One without a key sorts last."""

    content: object
    key: float | None
    numeric: bool = True


def number(value: float | None, style: str = ".2f") -> Cell:
    """Return a number's cell, in a format specification or as a 'volume'. None and NaN show as a dash."""
    if value is None or not math.isfinite(value):
        return Cell("\N{EN DASH}", None)
    return Cell(volume_text(value) if style == "volume" else format(value, style), value)


def sortable_table(
    headings: Sequence[str], rows: Sequence[Sequence[object]], *, attributes: Sequence[Mapping[str, object]] = ()
) -> Html:
    """Return a table that a click on a heading sorts. `attributes` are those of each row's element."""
    numeric = [isinstance(cell, Cell) and cell.numeric for cell in rows[0]] if rows else [False] * len(headings)
    head = (
        tag("th", tag("button", heading) if heading else None, class_="number" if right else None, scope="col")
        for heading, right in zip(headings, numeric, strict=True)
    )
    body = (tag("tr", *map(_cell, row), **more) for row, more in zip(rows, attributes or [{}] * len(rows), strict=True))
    return tag("div", tag("table", tag("thead", tag("tr", *head)), tag("tbody", *body)), class_="wide")


def _cell(cell: object) -> Html:
    if not isinstance(cell, Cell):
        return tag("td", cell)
    key = "" if cell.key is None else f"{cell.key:.12g}"
    return tag("td", cell.content, class_="number" if cell.numeric else None, data_key=key)
