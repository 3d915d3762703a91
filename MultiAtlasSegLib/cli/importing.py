"""`multiatlasseg atlases import`."""

import argparse
from pathlib import Path

from MultiAtlasSegLib.cli import check
from MultiAtlasSegLib.cli.arguments import add_compute_arguments
from MultiAtlasSegLib.core.progress import Progress


def add_parser(subcommands: argparse._SubParsersAction) -> None:
    parser = subcommands.add_parser(
        "import",
        help="make a library from the labelled scans in another tool's layout",
        description="Make a library from the labelled scans in another tool's layout, and check it. SOURCE may be "
        "ASHS's manifest or atlas package, a Decathlon or nnU-Net dataset, MAGeT's input, a BIDS derivative with dseg "
        "files, a FreeSurfer subjects folder, or one folder of scans and label maps. Nothing in it is changed.",
        epilog="example: multiatlasseg atlases import Dataset004_Hippocampus my_atlases",
    )
    parser.add_argument("source", type=Path, metavar="SOURCE", help="the other tool's folder")
    parser.add_argument("library", type=Path, metavar="LIB", help="a new or empty folder")
    parser.add_argument("--labels", metavar="NAME", help="which label maps, where each scan has several")
    parser.add_argument("--image", metavar="NAME", help="which scan the labels are of, such as T1w")
    parser.add_argument("--second-channel", metavar="NAME", help="which scan is the second channel, or none")
    parser.add_argument("--scans", type=Path, metavar="DIR", help="the BIDS dataset that a derivative was made from")
    parser.add_argument("--table", type=Path, metavar="FILE", help="label names, in place of the source's")
    parser.add_argument("--exclude", metavar="ID", nargs="+", action="extend", default=[], help="leave these out")
    parser.add_argument(
        "--layout",
        metavar="NAME",
        help="ashs, decathlon, maget, bids, freesurfer, library or pairs (default: detected)",
    )
    add_compute_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from dataclasses import fields

    from MultiAtlasSegLib.atlases.importers.importing import import_library
    from MultiAtlasSegLib.atlases.importers.source import Choices
    from MultiAtlasSegLib.kernels.backend import Backend

    Backend.choose("numpy", args.threads)  # a bad --threads is refused before anything is written
    choices = {field.name: getattr(args, field.name) for field in fields(Choices)}
    made = import_library(args.source, args.library, **choices, progress=progress.part(0, 0.8))
    print(f"Imported {len(made.ids)} atlases into {args.library}, from {made.description}.")
    if made.image:
        print(f"Image: {made.image}. Second channel: {made.second_channel or 'none'}.")
    return check.run(args, progress.part(0.8, 1))
