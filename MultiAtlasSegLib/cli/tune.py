"""`multiatlasseg atlases tune`."""

import argparse

from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.progress import Progress


def add_parser(subcommands: argparse._SubParsersAction) -> None:
    parser = subcommands.add_parser(
        "tune",
        help="choose a few settings for a library by cross-validation",
        description="Try other values of a recipe's settings on the atlases, and write a settings file. The gain is "
        "measured on folds that did not choose; where it is noise, the settings stay as they were. What --set gives "
        "is not tuned. It can be cancelled, and a rerun goes on where it stopped.",
        epilog="example: multiatlasseg atlases tune my_atlases -o tuned.toml --minutes 10",
    )
    parser.add_argument("library", metavar="LIB", help="the library's folder or pack, or a name from the catalog")
    parser.add_argument("-o", "--output", metavar="FILE.toml", required=True, help="the file to give to --settings")
    parser.add_argument("--minutes", metavar="M", type=float, default=30, help="the time it may take (default: 30)")
    add_run_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    settings = settings_from(args, progress=progress)

    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.study.tuning import tune_settings

    tuning = tune_settings(
        AtlasLibrary(args.library).subset(only=args.only, exclude=args.exclude),
        args.output,
        minutes=args.minutes,
        settings=settings,
        keep=[assignment.partition("=")[0] for assignment in args.set],
        structures=args.structures,
        threads=args.threads,
        backend=args.backend,
        progress=progress,
    )
    if not args.quiet:
        print(*tuning.summary, f"Use them with: --settings {args.output}", sep="\n")
    return DONE
