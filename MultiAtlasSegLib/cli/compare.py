"""`multiatlasseg compare`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.progress import Progress

if TYPE_CHECKING:
    from MultiAtlasSegLib.evaluation.scores import Score

_DECIMALS = {
    "dice": 4,
    "overlap_ratio": 4,
    "mad_mm": 3,
    "hausdorff_mm": 3,
    "hausdorff95_mm": 3,
    "volume_mm3": 3,
    "reference_volume_mm3": 3,
}
_COLUMNS = ("label", "name", *_DECIMALS)


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "compare",
        help="score labels against a reference",
        description="Print each label's Dice, overlap ratio, surface distances and volumes. Voxels are matched by "
        "world position. Labels are matched by name if both sides have names, and else by id.",
        epilog="example: multiatlasseg compare out manual.nii.gz -o scores.csv",
    )
    parser.add_argument(
        "result", metavar="RESULT", help="a label map, a .seg.nrrd, or the output folder of segment or batch"
    )
    parser.add_argument(
        "reference", metavar="REFERENCE", help="the labels to score it against; for a batch, a folder of them"
    )
    parser.add_argument("-o", "--output", metavar="CSV", type=Path, help="also write the table to this file")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.core.errors import InputError
    from MultiAtlasSegLib.evaluation.scores import mean_dice
    from MultiAtlasSegLib.io.atomic import check_output_folder
    from MultiAtlasSegLib.io.formats import image_suffix
    from MultiAtlasSegLib.io.tables import write_csv
    from MultiAtlasSegLib.study.comparison import StudyScore, compare
    from MultiAtlasSegLib.study.inputs import RECEIPTS, STUDY_FILES

    if args.output:
        check_output_folder(args.output.parent, names=[args.output.name], inputs=[args.result, args.reference])
        if args.output.is_dir() or image_suffix(args.output):
            raise InputError(f"{args.output} cannot be the table: give a file name such as scores.csv.")
        if args.output.name in STUDY_FILES and (args.output.parent / RECEIPTS).is_dir():
            raise InputError(f"{args.output} is one of the study's own files. Give a file name such as scores.csv.")
    scores = compare(args.result, args.reference, progress=progress)
    by_scan: dict[tuple[str, str], list[Score]] = {}
    for score in scores:
        if isinstance(score, StudyScore):
            by_scan.setdefault((score.scan, score.status), []).append(score)
    if by_scan:
        if args.output:
            cells = ([scan, *_cells(each), status] for (scan, status), own in by_scan.items() for each in own)
            write_csv(args.output, ("scan", *_COLUMNS, "status"), cells)
        means = {key: mean_dice(own) for key, own in by_scan.items()}
        _print_table([("scan", "status", "mean_dice"), *((*key, f"{dice:.4f}") for key, dice in means.items())])
        print(f"Mean Dice over the scans with a reference ({len(means)}): {sum(means.values()) / len(means):.4f}")
        return DONE
    rows = [_cells(score) for score in scores]
    if args.output:
        write_csv(args.output, _COLUMNS, rows)
    _print_table([_COLUMNS, *([cell or "-" for cell in row] for row in rows)])
    count = sum(score.reference_volume_mm3 > 0 for score in scores)
    print(f"Mean Dice over the labels in the reference ({count}): {mean_dice(scores):.4f}")
    return DONE


def _cells(score: Score) -> list[str]:
    values = ((getattr(score, column), decimals) for column, decimals in _DECIMALS.items())
    return [str(score.label), score.name, *("" if math.isnan(value) else f"{value:.{n}f}" for value, n in values)]


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(rows[0], row, widths, strict=True)
        print(
            "  ".join(
                cell.ljust(width) if name in ("name", "scan") else cell.rjust(width) for name, cell, width in cells
            )
        )
