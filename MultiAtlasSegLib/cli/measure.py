"""`multiatlasseg measure`."""

import argparse

from MultiAtlasSegLib.cli.arguments import add_measure_argument, measures_from
from MultiAtlasSegLib.cli.exits import DONE, QUALITY_FAILED
from MultiAtlasSegLib.core.progress import Progress


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "measure",
        help="update the tables after a correction or a review",
        description="Take in labels that were corrected in labels.nii.gz or labels.seg.nrrd, and a study's "
        "ratings.csv. Brings the other label file, the volumes, the tables and the reports up to date.",
        epilog="example: multiatlasseg measure out --measure FA=dti/{subject}_fa.nii.gz",
    )
    parser.add_argument("folder", metavar="RESULT_OR_STUDY", help="the output folder of segment or batch")
    add_measure_argument(parser, ". {scan}, {subject} and {session} in IMAGE stand for each scan's own")
    parser.add_argument("--scan", metavar="SCAN", help="a single result's scan, if it has moved, for the pictures")
    parser.add_argument("--series", metavar="SERIES", help="which series of a DICOM folder to read")
    parser.add_argument("--quiet", action="store_true", help="show warnings and errors alone")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.study.measuring import measure

    outcome = measure(args.folder, measure=measures_from(args), scan=args.scan, series=args.series, progress=progress)
    if not args.quiet:
        for name, structures in outcome.edited.items():
            print(f"{name}: edited {', '.join(structures)}" if structures else f"{name}: back to the automatic labels")
        refused = f", {len(outcome.refused)} refused" if outcome.refused else ""
        print(f"Results: {len(outcome.statuses)}, {len(outcome.edited)} with new labels{refused}. See {args.folder}")
    return QUALITY_FAILED if outcome.refused else DONE
