"""The report of one scan."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.measures.totals import INTRACRANIAL, total_rows
from MultiAtlasSegLib.report.cells import Cell, counted, number, sortable_table, structure_name, volume_text
from MultiAtlasSegLib.report.methods import methods_section
from MultiAtlasSegLib.report.page import Html, badge, data_uri, findings_list, page, remark, section, tag
from MultiAtlasSegLib.report.plots import place_in_range, range_bar
from MultiAtlasSegLib.report.slices import DOUBT_COLOURS, VIEWS, Planes, View, doubt_overlay, encoded

_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)  # of the labelled voxels, behind each plane
_MOST_PLACES = 6
_VOID = "It is left out where the scan is unlike the atlases or cut off, since they then agree on wrong labels."
_PICTURE_SECTIONS = re.compile(r'<section id="(?:places|labels|confidence)">.*?</section>', re.DOTALL)
_STALE = "The pictures show the labels before the last edit. To draw them again, run measure with --scan."


def scan_report(scan: Scan, labels: LabelMap, confidence: Scan, table: LabelTable, record: Mapping[str, Any]) -> str:
    """Return one self-contained page. The images share a grid, `labels` holds ids, and `record` is run.json."""
    if not (scan.grid.matches(labels.grid) and scan.grid.matches(confidence.grid)):
        raise ValueError("the scan, its labels and their confidence must lie on one grid")
    planes = Planes(scan, labels, table)
    pictures = [_places(planes, record["quality"]["findings"]), *_picture_sections(planes, confidence)]
    return _page(pictures, scan.grid, table, record)


def scan_report_without_scan(earlier: str, grid: Grid, table: LabelTable, record: Mapping[str, Any]) -> str:
    """Return the page of a result that was measured again, with the pictures of its `earlier` page."""
    mark = findings_list([("stale", _STALE)]) if record.get("stale_pictures") else None
    return _page([mark, *map(Html, _PICTURE_SECTIONS.findall(earlier))], grid, table, record)


def _page(pictures: Sequence[Html | None], grid: Grid, table: LabelTable, record: Mapping[str, Any]) -> str:
    inputs, findings = record["inputs"], ranked_findings(record)
    if edited := ", ".join(row["name"] for row in record["structures"] if row.get("edited")):
        findings.insert(0, ("edited", f"Corrected by hand: {edited}. Status and findings are of the automatic labels."))
    shape = " \N{MULTIPLICATION SIGN} ".join(map(str, grid.shape))
    spacing = " \N{MULTIPLICATION SIGN} ".join(f"{mm:.3g}" for mm in grid.spacing_mm)
    return page(
        inputs["scan"]["name"],
        f"Library: {inputs['library']['name']}. Recipe: {record['recipe']}. {shape} voxels of {spacing} mm.",
        section("findings", "Findings", findings_list(findings) if findings else tag("p", "The checks found nothing.")),
        *pictures,
        _volumes(record, table),
        _totals(record, table),
        methods_section(record, caveat="Some labels were then corrected by hand: say so too." if edited else None),
        _run_details(record),
        status=badge(record["quality"]["status"]),
    )


def ranked_findings(record: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return a run's findings, warnings and notes with their severities, the gravest first and each once."""
    found = [(finding["severity"], finding["message"]) for finding in record["quality"]["findings"]]
    found += [("warn", text) for text in record.get("warnings", ())]
    found += [("note", text) for text in record.get("notes", ())]
    found.sort(key=lambda finding: {"fail": 0, "warn": 1}.get(finding[0], 2))
    severities: dict[str, str] = {}
    for severity, text in found:
        severities.setdefault(text, severity)
    return [(severity, text) for text, severity in severities.items()]


def _places(planes: Planes, findings: Sequence[Mapping[str, Any]]) -> Html | None:
    """Show the first findings that have a place: three planes through it, without and with the labels."""
    parts = []
    for finding in [finding for finding in findings if finding.get("place_mm")][:_MOST_PLACES]:
        point_mm, plain, labelled = finding["place_mm"], list[Html](), list[Html]()
        for view in VIEWS:
            indices = planes.indices(view, point_mm[view.normal], planes.pixels)
            grey, overlay = _grey(planes, indices), planes.overlay(indices)
            for row, layer in ((plain, Image.new("RGBA", overlay.size)), (labelled, overlay)):
                row.append(_figure(view, point_mm[view.normal], grey, planes.marked(layer, view, point_mm)))
        parts += [findings_list([(finding["severity"], finding["message"])])]
        parts += [tag("div", *plain, *labelled, class_="slices")]
    return section("places", "Where to look", *parts) if parts else None


def _grey(planes: Planes, indices: np.ndarray) -> str:
    return data_uri(encoded(planes.grey(indices), "jpeg", quality=85), "image/jpeg")


def _picture_sections(planes: Planes, confidence: Scan) -> tuple[Html, Html]:
    rows, central = [], []
    for view in VIEWS:
        row = []
        for share, position_mm in zip(_SHARES, planes.positions_mm(view, _SHARES), strict=True):
            indices = planes.indices(view, position_mm, planes.pixels)
            grey = _grey(planes, indices)
            row.append(_figure(view, position_mm, grey, planes.overlay(indices)))
            if share == view.telling_share:
                central.append(_figure(view, position_mm, grey, doubt_overlay(confidence, indices)))
        rows.append(tag("div", *row, class_="slices"))
    slider = tag("label", " Overlay", tag("input", type="range", min=0, max=1, step=0.05, value=1, autocomplete="off"))
    stops = ",".join(f"rgba({red},{green},{blue},{alpha / 255:.2f})" for red, green, blue, alpha in DOUBT_COLOURS)
    scale = tag("span", class_="scale", style=f"background:linear-gradient(to right,{stops}),#555")
    return (
        section("labels", "Labels", remark("The subject's right (R) is on the left of each picture.", slider), *rows),
        section(
            "confidence",
            "Confidence",
            remark(
                "The winning label's share of the vote, which is not a probability of being right: 1", scale, "0.25"
            ),
            tag("div", *central, class_="slices"),
        ),
    )


def _figure(view: View, position_mm: float, grey: str, overlay: Image.Image) -> Html:
    caption = f"{'xyz'[view.normal]} = {round(position_mm, 1) + 0:g} mm"
    return tag(
        "figure",
        tag("img", src=grey, alt=f"{view.name} plane at {caption}"),
        tag("img", src=data_uri(encoded(overlay, "png", compress_level=3), "image/png"), alt="", class_="overlay"),
        *(
            tag("span", letter, class_=side)
            for letter, side in zip(view.letters, ("left", "right", "top"), strict=True)
        ),
        tag("figcaption", caption),
        class_=view.name,
    )


def _volumes(record: Mapping[str, Any], table: LabelTable) -> Html:
    structures, findings = record["structures"], record["quality"]["findings"]
    source = record.get("details", {}).get("quality", {}).get("expected_dice_source")
    expected = any(row.get("expected_dice") is not None for row in structures)
    rows = [
        [
            number(row["label"], "d"),
            structure_name(table.by_id(row["label"]) if row["label"] in table else Label(row["label"], row["name"])),
            number(row["volume_mm3"], "volume"),
            *_against_library(row),
            number(row["confidence"]),
            *([number(row.get("expected_dice"))] if expected else []),
            _flag(row, findings),
        ]
        for row in structures
    ]
    headings = ["Label", "Structure", "Volume (mm³)", "Library (mm³)", "In range", "Confidence"]
    return section(
        "volumes",
        "Volumes",
        remark("The library's range runs from its smallest atlas to its largest. Click a heading to sort."),
        remark(f"Expected Dice: {source}. {_VOID * expected}") if source else None,
        sortable_table([*headings, *(["Expected Dice"] if expected else []), "Flag"], rows),
    )


def _flag(row: Mapping[str, Any], findings: Sequence[Mapping[str, Any]]) -> Html:
    """Return a structure's flag, followed by the codes of the findings that name it."""
    flag = row.get("flag") or ""
    codes = ", ".join(dict.fromkeys(each["code"] for each in findings if row["label"] in each.get("labels", ())))
    return tag("span", f"{flag}: {codes}" if codes else flag, class_=None if flag == "ok" else "outside")


def _totals(record: Mapping[str, Any], table: LabelTable) -> Html:
    rows = [[name, number(volume_mm3, "volume")] for name, volume_mm3 in total_rows(record, table)]
    reason = record.get("details", {}).get(INTRACRANIAL, {}).get("reason")
    return section(
        "totals",
        "Totals",
        remark("Sums of soft volumes, as in totals.csv.", f" No intracranial volume: {reason}" if reason else None),
        sortable_table(["Total", "Volume (mm³)"], rows),
    )


def _against_library(row: Mapping[str, Any]) -> tuple[Cell, Cell]:
    low, high, volume = row.get("library_min_mm3"), row.get("library_max_mm3"), row["volume_mm3"]
    if low is None or high is None:
        return number(None), Cell(None, None, numeric=False)
    return (
        Cell(f"{volume_text(low)} to {volume_text(high)}", low),
        Cell(range_bar(volume, low, high), place_in_range(volume, low, high), numeric=False),
    )


def _run_details(record: Mapping[str, Any]) -> Html:
    atlases = [
        [
            atlas["id"] + (" (mirrored)" if atlas.get("mirrored") else ""),
            number(atlas.get("weight"), ".3f"),
            number(atlas.get("similarity"), ".3f"),
        ]
        for atlas in record["atlases"]
    ]
    seconds = [[stage, number(value, ".1f")] for stage, value in record["stage_seconds"].items()]
    settings = [[f"{name}.{key}", value] for name, keys in record["settings"].items() for key, value in keys.items()]
    parts = {
        f"{counted(len(atlases), 'atlas', 'atlases')} used": sortable_table(["Atlas", "Weight", "Similarity"], atlases),
        f"Times, with {record['backend']} on {counted(record['threads'], 'thread')}": sortable_table(
            ["Stage", "Seconds"], seconds
        ),
        "Settings": sortable_table(["Key", "Value"], settings),
    }
    return section("run", "This run", *(tag("details", tag("summary", title), body) for title, body in parts.items()))
