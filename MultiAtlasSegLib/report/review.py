"""The review in a study's report. review.js fills its frame from the table of scans, one row at a time."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

from MultiAtlasSegLib.report.page import Html, data_uri, remark, tag

_MOST_EMBEDDED_BYTES = 12 << 20  # of pictures: a page with more is slow to open


def review_frame() -> Html:
    """Return the review's controls, and the places of a scan's name, picture and findings."""

    def button(action: str, text: str, key: str) -> Html:
        return tag("button", text, tag("kbd", key), type="button", data_action=action)

    moves = button("previous", "Previous", "\N{LEFTWARDS ARROW}"), button("next", "Next", "\N{RIGHTWARDS ARROW}")
    ratings = (button(action, action.title(), action[0].upper()) for action in ("pass", "edit", "fail", "clear"))
    return tag(
        "section",
        tag(
            "div",
            tag("span", *moves, button("unrated", "Next unrated", "N")),
            tag("span", *ratings),
            button("overlay", "Labels", "L"),
            button("download", "Download ratings.csv", "D"),
            id="review-bar",
        ),
        tag("div", tag("span", id="review-title", aria_live="polite"), tag("span", id="review-tally"), id="review-top"),
        tag("div", id="review-picture"),
        tag("div", id="review-findings"),
        remark(
            "Pass: usable as it is. Edit: needs correcting. Fail: unusable. This browser keeps your ratings. To bring "
            "them into the tables, save ratings.csv in the study's folder and run measure. "
            "The subject's right (R) is on the picture's left."
        ),
        tag("noscript", "The review needs JavaScript."),
        id="review",
        aria_label="Review",
    )


def picture_sources(paths: Iterable[str | None], folder: Path | None) -> Iterator[str | None]:
    """Yield each picture's address. The first are embedded, so that a small study's page can travel alone."""
    room = _MOST_EMBEDDED_BYTES
    for path in paths:
        source = quote(path, errors="surrogateescape") if path else None
        if path and folder and room > 0:
            with contextlib.suppress(OSError):  # the page says so when it cannot load the link either
                content = (folder / path).read_bytes()
                source, room = data_uri(content, "image/jpeg"), room - len(content)
        yield source


def labels_version(thumbnail: bytes | None) -> str:
    """Return a code that changes when a scan's labels visibly do. A rating in the browser holds for one such code."""
    return hashlib.sha256(thumbnail or b"").hexdigest()[:8]
