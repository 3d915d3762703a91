"""HTML that is escaped unless it was built here, and the page that every report shares."""

import base64
import hashlib
import html
from collections.abc import Iterable
from importlib import resources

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


def page(title: str, subtitle: str, *sections: Html | None, status: Html | None = None, review: bool = False) -> str:
    """Return a whole document. Its policy lets the browser load nothing, and run no script but the page's own.

    With `review` it has that script too, and may show pictures and reports that lie beside it.
    """
    parts, assets = ("page", "review") if review else ("page",), resources.files(__package__)
    style, script = (
        "".join(assets.joinpath(f"{part}.{kind}").read_text("utf-8") for part in parts) for kind in ("css", "js")
    )
    sources = "img-src data: file: 'self'; frame-src file: 'self'" if review else "img-src data:"
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; {sources}; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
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
