"""HTML that is escaped unless it was built here, and the page that every report shares."""

import base64
import hashlib
import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources

from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.version import __version__


class Html(str):
    """Markup. Any other string that is put in a page is text."""


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """Return an element. Write `class_` for `class` and `aria_label` for `aria-label`; None is left out."""
    opening = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    if name in ("img", "input", "meta"):
        return Html(f"<{name}{opening}>")
    return Html(f"<{name}{opening}>{join(children)}</{name}>")


def join(parts: Iterable[object]) -> Html:
    return Html("".join(p if isinstance(p, Html) else _escaped(p) for p in parts if p is not None))


def _escaped(text: object) -> str:
    """ASCII alone: one wider letter would double the memory of a large study's page."""
    return html.escape(str(text)).encode("ascii", errors="xmlcharrefreplace").decode()


def data_uri(content: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def page(title: str, subtitle: str, *sections: Html | None, status: Html | None = None) -> str:
    """Return a whole document. Its policy lets the browser load nothing, and run no script but the page's own."""
    style, script = (resources.files(__package__).joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} - MultiAtlasSeg"),
        tag("style", Html(style)),
    )
    body = [
        tag("header", tag("h1", title, status), remark(subtitle)),
        *filter(None, sections),
        tag("footer", remark(f"MultiAtlasSeg {__version__}. For research use.")),
        tag("script", Html(script)),
    ]
    return "\n".join(["<!doctype html>", '<html lang="en">', head, "<body>", *body, "</body></html>\n"])


def section(name: str, heading: str, *children: object) -> Html:
    return tag("section", tag("h2", heading), *children, id=name)


def remark(*children: object) -> Html:
    return tag("p", *children, class_="remark")


def badge(status: str) -> Html:
    return tag("span", status, class_=f"badge {status}")


def findings_list(findings: Iterable[tuple[str, str]]) -> Html:
    """List sentences, each after its severity."""
    return tag("ul", *(tag("li", badge(severity), tag("span", text)) for severity, text in findings), class_="findings")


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


def sortable_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> Html:
    """Return a table that a click on a heading sorts."""
    numeric = [isinstance(cell, Cell) and cell.numeric for cell in rows[0]] if rows else [False] * len(headings)
    head = (
        tag("th", tag("button", heading) if heading else None, class_="number" if right else None, scope="col")
        for heading, right in zip(headings, numeric, strict=True)
    )
    body = (tag("tr", *map(_cell, row)) for row in rows)
    return tag("div", tag("table", tag("thead", tag("tr", *head)), tag("tbody", *body)), class_="wide")


def _cell(cell: object) -> Html:
    if not isinstance(cell, Cell):
        return tag("td", cell)
    key = "" if cell.key is None else f"{cell.key:.12g}"
    return tag("td", cell.content, class_="number" if cell.numeric else None, data_key=key)
