"""A methods paragraph, written from what a run really did."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from MultiAtlasSegLib.report.citations import CITATIONS
from MultiAtlasSegLib.report.page import Html, findings_list, section, tag


def methods_section(record: Mapping[str, Any], *, heading: str = "Methods", caveat: str | None = None) -> Html:
    text, references = methods_paragraph(record)
    return section(
        re.sub(r"\W+", "-", heading.lower()),
        heading,
        findings_list([("note", caveat)]) if caveat else None,
        tag("p", text, class_="methods"),
        tag("ul", *(tag("li", reference) for reference in references), class_="references"),
    )


def methods_paragraph(record: Mapping[str, Any]) -> tuple[str, list[str]]:
    """Return the paragraph and its references."""
    text = " ".join(f"{stage}: {method}." for stage, method in record["methods"].items())
    return text, [citation.full for key, citation in CITATIONS.items() if f"[{key}]" in text]
