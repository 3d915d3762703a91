"""The sections of a validation's report on volumes: bias, slope, ICC and Bland-Altman plots."""

import math
from collections.abc import Sequence

from MultiAtlasSegLib.evaluation.trials import COUNTED, SOFT, VolumeAgreement, median_figures
from MultiAtlasSegLib.report.cells import Cell, number, sortable_table, structure_name, volume_text
from MultiAtlasSegLib.report.page import Html, join, remark, section, tag
from MultiAtlasSegLib.report.plots import bland_altman_plot

_KINDS = {SOFT: "soft", COUNTED: "counted"}
_MM3 = "mm\N{SUPERSCRIPT THREE}"
_FIGURES = {
    "bias_percent": ("Bias (%)", "+.1f"),
    "median_error_percent": ("Median error (%)", ".1f"),
    "slope": ("Slope", ".2f"),
    "icc": ("ICC", ".2f"),
}

Run = tuple[str, str]  # a recipe, and a kind of volume


def agreement_summary(agreements: Sequence[VolumeAgreement]) -> Html | None:
    rows = []
    for recipe, measure in _by_run(agreements):
        medians = median_figures(agreements, recipe, measure)
        rows.append([recipe, _KINDS[measure], *(number(medians[name], _FIGURES[name][1]) for name in _FIGURES)])
    if not rows:
        return None
    return section(
        "volumes",
        "Volumes against the atlases' own",
        sortable_table(["Recipe", "Volume", *(heading for heading, _ in _FIGURES.values())], rows),
        remark(
            f"Medians over the structures. Soft is {SOFT}, the volume for statistics; counted is {COUNTED}. A slope "
            "under 1 means that differences between people come out too small: at 0.8, a traced difference of 10% is "
            "measured as about 8%. The ICC is that for absolute agreement, ICC(2,1). It is low also where the atlases "
            "hardly differ in volume. ",
            tag("a", "Each structure's figures", href="#agreement"),
            " have 95% intervals, which are wide with few atlases.",
        ),
    )


def agreement_details(agreements: Sequence[VolumeAgreement]) -> list[Html]:
    """Return the plots and the table. Only the first recipe's soft volumes are unfolded."""
    runs = _by_run(agreements)
    if not runs:
        return []
    plots, tables = [], []
    headings = ["Structure", "Atlases", f"Traced ({_MM3})", f"Bias ({_MM3})", f"Limits ({_MM3})"]
    headings += [heading for heading, _ in _FIGURES.values()]
    for place, ((recipe, measure), own) in enumerate(runs.items()):
        title, unfolded = tag("summary", f"{recipe}, {_KINDS[measure]} volumes"), None if place else ""
        drawn = [_plot(each) for each in own if each.figures.count > 1]
        plots.append(tag("details", title, tag("div", *drawn, class_="plots"), open=unfolded))
        tables.append(tag("details", title, sortable_table(headings, list(map(_row, own))), open=unfolded))
    return [
        section(
            "agreement",
            "Volumes by structure",
            remark(
                "Traced is the mean of the atlases' own volumes, and the limits are the 95% limits of agreement. "
                "Brackets hold 95% confidence intervals. A slope or an ICC needs three atlases."
            ),
            *tables,
        ),
        section(
            "bland-altman",
            "Bland-Altman plots",
            remark(
                "One dot an atlas. Across: the mean of its measured and its traced volume. Up: measured minus traced. "
                f"Both in {_MM3}. The line is the bias, and the box the limits. Point at a red dot for its atlas."
            ),
            *plots,
        ),
    ]


def _by_run(agreements: Sequence[VolumeAgreement]) -> dict[Run, list[VolumeAgreement]]:
    runs: dict[Run, list[VolumeAgreement]] = {}
    for each in agreements:
        runs.setdefault((each.recipe, each.measure), []).append(each)
    return runs


def _name(each: VolumeAgreement) -> Html:
    return structure_name(each.label) if each.label else join([each.name, " (group)"])


def _plot(each: VolumeAgreement) -> Html:
    measured, reference, figures = each.measured_mm3, each.reference_mm3, each.figures
    means, differences = (measured + reference) / 2, measured - reference
    return bland_altman_plot(_name(each), means, differences, each.atlases, bias=figures.bias, limits=figures.limits)


def _row(each: VolumeAgreement) -> list[object]:
    figures, (low, high) = each.figures, each.figures.limits
    return [
        _name(each),
        number(figures.count, "d"),
        number(figures.mean_reference, "volume"),
        _with_interval(figures.bias, figures.bias_interval, "volume"),
        Cell(f"{volume_text(low)} to {volume_text(high)}", high - low) if math.isfinite(low) else number(None),
        number(figures.bias_percent, "+.1f"),
        number(figures.median_error_percent, ".1f"),
        _with_interval(figures.slope, figures.slope_interval, ".2f"),
        _with_interval(figures.icc, figures.icc_interval, ".2f"),
    ]


def _with_interval(value: float, interval: tuple[float, float], style: str) -> Cell:
    cell, low, high = (number(each, style) for each in (value, *interval))
    if low.key is None or high.key is None:
        return cell
    return Cell(join([cell.content, " ", tag("span", f"[{low.content}, {high.content}]", class_="remark")]), cell.key)
