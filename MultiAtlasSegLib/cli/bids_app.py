"""`multiatlasseg-bids`: `batch` behind the arguments that every BIDS App takes."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from MultiAtlasSegLib.cli import batch
from MultiAtlasSegLib.cli.arguments import settings_from
from MultiAtlasSegLib.cli.main import run_command
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.version import __version__


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="multiatlasseg-bids",
        description="Label a BIDS dataset from your own labelled scans (atlases). "
        "Many participant runs may write to one folder at once.",
        epilog="example: multiatlasseg-bids my_dataset out participant --atlases my_atlases --participant-label 01",
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", type=Path, help="the folder with dataset_description.json")
    parser.add_argument("output", metavar="OUT", help="the folder for the derivatives")
    parser.add_argument(
        "level", choices=("participant", "group"), help="label the scans, or write the study's tables and report"
    )
    parser.add_argument("-v", "--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument(
        "--atlases", metavar="LIB", help="a library's folder, pack or catalog name; group can do without it"
    )
    batch.add_batch_arguments(parser)
    usual = parser.add_argument_group("as other BIDS Apps spell them")
    usual.add_argument("--participant_label", metavar="ID", nargs="+", action="extend", help="--participant-label")
    usual.add_argument("--n_cpus", dest="threads", metavar="N", type=int, help="--threads")
    usual.add_argument("--skip_bids_validator", action="store_true", help="no effect: the input is never validated")
    parser.set_defaults(run=_run, worker=False)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS App, and return its exit code."""
    return run_command(build_parser().parse_args(argv))


def _run(args: argparse.Namespace, progress: Progress) -> int:
    args.scans = _folders(args.bids_dir, args.participant_label)
    if args.level == "group":
        return _group(args, progress)
    if args.atlases is None:
        raise SettingsError("the participant level needs a library. Name it with --atlases.")
    return batch.run(args, progress, summarise=False)


def _folders(dataset: Path, labels: Sequence[str]) -> list[Path]:
    """Return the subjects' own folders where they exist, so that an array job does not search the whole dataset."""
    from MultiAtlasSegLib.study.bids import DESCRIPTION

    if not os.path.isfile(dataset / DESCRIPTION):
        cause = f"it has no {DESCRIPTION}" if os.path.exists(dataset) else "it does not exist"
        raise InputError(f"{dataset} is not a BIDS dataset: {cause}. Give the folder that holds the sub-* folders.")
    subjects = [dataset / f"sub-{label.removeprefix('sub-')}" for label in labels]
    return subjects if subjects and all(map(os.path.isdir, subjects)) else [dataset]


def _group(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.kernels.backend import Backend
    from MultiAtlasSegLib.study.batch import plan_batch
    from MultiAtlasSegLib.study.bids_group import write_group
    from MultiAtlasSegLib.study.inputs import find_scans, of_participants
    from MultiAtlasSegLib.study.visits import as_visits

    output, plan = Path(os.path.abspath(args.output)), None
    found = find_scans(args.scans, output, bids_suffix=args.bids_suffix, progress=progress)
    scans = of_participants(found, args.participant_label)
    scans = as_visits(scans, progress) if args.longitudinal else scans
    if args.atlases is not None:
        settings, compute = settings_from(args, progress=progress), Backend.choose("numpy", args.threads)
        library = AtlasLibrary(args.atlases).subset(only=args.only, exclude=args.exclude)
        library.prepare(compute, progress.part(0, 0.1, "Reading the atlases"))
        plan = plan_batch(output, library, settings, args.structures, args.series, args.backend, compute.threads)
    return batch.tell_statuses(write_group(scans, output, plan, progress.part(0.1, 1)), args)
