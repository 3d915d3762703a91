"""`multiatlasseg batch`."""

import argparse
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from MultiAtlasSegLib.cli.arguments import (
    add_dicom_seg_argument,
    add_library_and_output,
    add_probabilities_argument,
    add_run_arguments,
    settings_from,
)
from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED
from MultiAtlasSegLib.cli.spreading import add_spread_arguments, spread_from
from MultiAtlasSegLib.core.progress import Progress

_WORDS = {
    "ok": "ok",
    "warn": "with warnings",
    "fail": "failed the quality check",
    "refused": "refused",
    "error": "ended in an error",
}


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "batch",
        help="label a whole study",
        description="Label many scans. A bad scan does not stop the rest. Run the same command again to resume: "
        "what is finished and unchanged is skipped.",
        epilog="example: multiatlasseg batch scans/ --atlases my_atlases -o out --workers 2",
    )
    parser.add_argument(
        "scans", metavar="SCAN_OR_FOLDER", nargs="+", help="scans, folders to search, list files, or a BIDS dataset"
    )
    add_library_and_output(parser)
    add_batch_arguments(parser)
    parser.set_defaults(run=run)


def add_batch_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that the BIDS App shares."""
    parser.add_argument("--series", metavar="SERIES", help="which series of each DICOM folder to read")
    parser.add_argument(
        "--bids-suffix", metavar="SUFFIX", default="T1w", help="which scans of a BIDS dataset to read (default: T1w)"
    )
    parser.add_argument(
        "--participant-label",
        metavar="ID",
        nargs="+",
        action="extend",
        default=[],
        help="only these subjects' scans, with or without sub-; several such runs can share one output folder",
    )
    parser.add_argument(
        "--longitudinal",
        action="store_true",
        help="label each subject's visits together, and write changes.csv; subjects come from BIDS or a list's columns",
    )
    add_spread_arguments(parser)
    add_dicom_seg_argument(parser)
    add_probabilities_argument(parser)
    add_run_arguments(parser)


def run(args: argparse.Namespace, progress: Progress, *, summarise: bool = True) -> int:
    settings, spread = settings_from(args, progress=progress), spread_from(args)

    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.study.batch import run_batch

    outcome = run_batch(
        args.scans,
        AtlasLibrary(args.atlases).subset(only=args.only, exclude=args.exclude),
        args.output,
        settings=settings,
        structures=args.structures,
        series=args.series,
        bids_suffix=args.bids_suffix,
        spread=spread,
        threads=args.threads,
        backend=args.backend,
        progress=progress,
        participants=args.participant_label,
        summarise=summarise,
        longitudinal=args.longitudinal,
    )
    for name in outcome.skipped:
        if outcome.statuses[name] == "fail":
            progress.warn(f"{name} failed the quality check in an earlier run.")
    return tell_statuses(outcome.statuses, args, summarised=summarise)


def tell_statuses(statuses: Mapping[str, str], args: argparse.Namespace, *, summarised: bool = True) -> int:
    """Print how many scans ended how, and return the exit code."""
    counts = Counter(statuses.values())
    if not args.quiet:
        tally = ", ".join(f"{counts[status]} {words}" for status, words in _WORDS.items() if counts[status])
        report = f"The report is {Path(args.output) / 'report.html'}"
        print(f"Scans: {tally}. {report if summarised else 'The group level writes the tables and the report.'}")
    return DONE if counts.keys() <= {"ok", "warn"} else QUALITY_FAILED
