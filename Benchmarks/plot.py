"""Draw Dice against time, from the first table of docs/benchmarks.md."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def first_table() -> list[dict[str, str]]:
    lines = itertools.dropwhile(lambda line: line[:1] != "|", (DOCS / "benchmarks.md").read_text("utf-8").splitlines())
    header, _, *rows = (
        [cell.strip(" `*") for cell in line.strip("|").split("|")]
        for line in itertools.takewhile(lambda line: line[:1] == "|", lines)
    )
    return [dict(zip(header, row, strict=True)) for row in rows]


def main() -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, group in zip(figure.subplots(1, 2), ("subcortical", "all"), strict=True):
        for row in first_table():
            if re.fullmatch(r"0\.\d+", row[group]):
                point = (float(row["seconds"]), float(row[group]))
                axes.plot(*point, "o", color="grey" if "greedy" in row["recipe"] else "tab:blue")
                axes.annotate(row["recipe"], point, xytext=(0, 6), textcoords="offset points", ha="center", fontsize=8)
        axes.set(xscale="log", xlabel="seconds a scan, one thread", ylabel=f"mean Dice, {group}")
        axes.margins(x=0.3, y=0.1)
        axes.grid(alpha=0.3, which="both")
    figure.savefig(DOCS / "images" / "dice_against_time.png", dpi=90)


if __name__ == "__main__":
    main()
