"""How a result shows in Jupyter. It has inline styles only, so that it changes nothing else in the notebook."""

from collections.abc import Mapping
from typing import Any

from PIL import Image

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.report.cells import counted
from MultiAtlasSegLib.report.page import data_uri, tag
from MultiAtlasSegLib.report.scan import ranked_findings
from MultiAtlasSegLib.report.slices import VIEWS, Planes, encoded

_PIXELS = 280
_COLOURS = {"ok": "#17602a", "warn": "#9a6200", "fail": "#b3261e"}


def notebook_view(scan: Scan, labels: LabelMap, table: LabelTable, record: Mapping[str, Any]) -> str:
    """Return HTML with the status, three planes with their labels, and the findings."""
    planes, status, figures = Planes(scan, labels, table), record["quality"]["status"], []
    for view in VIEWS:
        indices = planes.indices(view, planes.positions_mm(view, [view.telling_share])[0], _PIXELS)
        picture = Image.alpha_composite(planes.grey(indices).convert("RGBA"), planes.overlay(indices)).convert("RGB")
        image = tag("img", src=data_uri(encoded(picture, "png"), "image/png"), alt=f"{view.name} plane")
        caption = tag("div", f"{view.letters[0]} \N{LEFT RIGHT ARROW} {view.letters[1]}", style="text-align:center")
        figures.append(tag("div", image, caption, style="display:inline-block;margin-right:4px"))
    found = counted(sum(row["voxels"] > 0 for row in record["structures"]), "structure")
    verdict = tag("b", status, style=f"background:{_COLOURS[status]};color:#fff;padding:1px 8px;border-radius:10px")
    findings = [tag("li", f"{severity}: {text}") for severity, text in ranked_findings(record) if severity != "note"]
    heading = tag("p", verdict, f" {record['inputs']['scan']['name']}: {found}, recipe {record['recipe']}")
    return tag("div", heading, *figures, tag("ul", *findings))
