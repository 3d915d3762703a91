"""Small plots as inline SVG. Their size is bounded, however many values they show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.report.page import Html, tag

_WIDTH, _ROW_HEIGHT, _AXIS_HEIGHT = 360, 26, 16
_LETTER_WIDTH, _LONGEST_TITLE = 6, 22
_MOST_DOTS, _MOST_OUTLIERS = 300, 40
_JITTER = (0, 4, -4, 2, -6, 6, -2)


@dataclass(frozen=True)
class Strip:
    """One row of a plot: a value for each name, and which of them stand out. A NaN is not drawn."""

    title: str
    values: np.ndarray
    names: Sequence[str]
    outliers: np.ndarray


def strip_plot(caption: object, strips: Sequence[Strip], *, band: tuple[float, float] | None = None) -> Html:
    """Draw each strip's values as dots over their quartiles, on one axis. `band` is a range to shade."""
    known = np.concatenate([strip.values[np.isfinite(strip.values)] for strip in strips] + [np.array(band or ())])
    ticks = _ticks(float(known.min()), float(known.max())) if known.size else [0.0, 1.0]
    left = 14 + _LETTER_WIDTH * min(max(len(strip.title) for strip in strips), _LONGEST_TITLE)
    bottom = _ROW_HEIGHT * len(strips)

    def place(values: Sequence[float] | np.ndarray) -> list[float]:
        return [round(float(x), 1) for x in np.interp(np.asarray(values), (ticks[0], ticks[-1]), (left, _WIDTH - 18))]

    parts = []
    if band:
        start, stop = place(band)
        parts.append(tag("rect", x=start, y=0, width=max(round(stop - start, 1), 1), height=bottom, class_="band"))
    for tick, x in zip(ticks, place(ticks), strict=True):
        parts.append(tag("path", d=f"M{x} 0V{bottom}", class_="axis"))
        parts.append(tag("text", f"{tick:,.10g}", x=x, y=bottom + 12, text_anchor="middle"))
    for row, strip in enumerate(strips):
        y = _ROW_HEIGHT * row + _ROW_HEIGHT // 2
        title = strip.title if len(strip.title) <= _LONGEST_TITLE else strip.title[: _LONGEST_TITLE - 1] + "…"
        parts += [tag("text", title, x=0, y=y + 3), *_marks(strip, place(strip.values), y)]
    drawing = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {bottom + _AXIS_HEIGHT}", role="img")
    return tag("figure", tag("figcaption", caption), drawing)


def bland_altman_plot(
    caption: object,
    means: np.ndarray,
    differences: np.ndarray,
    names: Sequence[str],
    *,
    bias: float,
    limits: tuple[float, float],
) -> Html:
    """Draw differences against means, with the bias as a line over the shaded limits. Points beyond them are named."""
    left, right, top, bottom = 52, _WIDTH - 18, 6, 136
    across = _ticks(float(means.min()), float(means.max()))
    up = _ticks(min(0, float(differences.min()), limits[0]), max(0, float(differences.max()), limits[1]))

    def x_of(values: Sequence[float] | np.ndarray) -> list[float]:
        return list(np.interp(np.asarray(values), (across[0], across[-1]), (left, right)).round(1).tolist())

    def y_of(values: Sequence[float] | np.ndarray) -> list[float]:
        return list(np.interp(np.asarray(values), (up[0], up[-1]), (bottom, top)).round(1).tolist())

    low, high, middle, zero = y_of([*limits, bias, 0])
    parts = [tag("rect", x=left, y=high, width=right - left, height=round(low - high, 1), class_="box")]
    for tick, x in zip(across, x_of(across), strict=True):
        parts.append(tag("path", d=f"M{x} {top}V{bottom}", class_="axis"))
        parts.append(tag("text", f"{tick:,.10g}", x=x, y=bottom + 13, text_anchor="middle"))
    for tick, y in zip(up, y_of(up), strict=True):
        parts.append(tag("text", f"{tick:+,.10g}" if tick else "0", x=left - 5, y=y + 3, text_anchor="end"))
    parts.append(tag("path", d=f"M{left} {zero}H{right}", stroke="currentColor", stroke_dasharray=3))
    parts.append(tag("path", d=f"M{left} {middle}H{right}", class_="median"))
    xs, ys, distance = x_of(means), y_of(differences), np.abs(differences - bias)
    beyond = [index for index in np.argsort(-distance)[:_MOST_OUTLIERS].tolist() if not high <= ys[index] <= low]
    rest = [index for index in range(len(xs)) if index not in beyond]
    dots = "".join(f"M{xs[index]:g} {ys[index]:g}h0" for index in rest[:: math.ceil(len(xs) / _MOST_DOTS)])
    parts.append(tag("path", d=dots, class_="dots"))
    for index in beyond:
        name = tag("title", f"{names[index]}: {differences[index]:+,.6g}")
        parts.append(tag("circle", name, cx=xs[index], cy=ys[index], r=3.5, class_="outlier"))
    drawing = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {bottom + _AXIS_HEIGHT}", role="img")
    return tag("figure", tag("figcaption", caption), drawing)


def range_bar(value: float, low: float, high: float) -> Html:
    """Draw a value against a range, which fills the middle half of the bar. A value far outside stays at the end."""
    x = round(min(max(30 + 60 * place_in_range(value, low, high), 4), 116), 1)
    return tag(
        "svg",
        tag("path", d="M0 7H120", class_="axis"),
        tag("rect", x=30, y=1, width=60, height=12, class_="band"),
        tag("circle", cx=x, cy=7, r=4, class_="mark" if low <= value <= high else "outlier"),
        width=120,
        height=14,
    )


def place_in_range(value: float, low: float, high: float) -> float:
    """Return 0 at `low` and 1 at `high`. A range of one value counts as a fifth of that value wide."""
    if high > low:
        return (value - low) / (high - low)
    return 0.5 + (value - low) / (0.2 * low or 1)


def _marks(strip: Strip, places: list[float], y: int) -> list[Html]:
    xs = np.array(places)
    known = np.isfinite(xs)
    if not known.any():
        return []
    first, median, third = np.percentile(xs[known], (25, 50, 75)).round(1)
    usual = np.sort(xs[known & ~strip.outliers])
    if usual.size > _MOST_DOTS:
        usual = np.quantile(usual, np.linspace(0, 1, _MOST_DOTS), method="nearest")
    dots = "".join(f"M{x:g} {y + _JITTER[index % len(_JITTER)]}h0" for index, x in enumerate(usual))
    marks = [
        tag("rect", x=first, y=y - 9, width=round(third - first, 1), height=18, class_="box"),
        tag("path", d=dots, class_="dots"),
        tag("path", d=f"M{median} {y - 9}v18", class_="median"),
    ]
    farthest = sorted(np.flatnonzero(known & strip.outliers).tolist(), key=lambda index: -abs(xs[index] - median))
    for rank, index in enumerate(farthest[:_MOST_OUTLIERS]):
        name = tag("title", f"{strip.names[index]}: {strip.values[index]:,.6g}")
        marks.append(tag("circle", name, cx=xs[index], cy=y + _JITTER[rank % len(_JITTER)], r=3.5, class_="outlier"))
    return marks


def _ticks(low: float, high: float) -> list[float]:
    """Return at most six round values that span a range."""
    rough = (high - low or abs(high) / 10 or 1) / 4
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step + 1e-9)
    return [index * step for index in range(first, max(math.ceil(high / step - 1e-9), first + 1) + 1)]
