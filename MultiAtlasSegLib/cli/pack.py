"""`multiatlasseg atlases pack`."""

import argparse

from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.progress import Progress


def add_parser(subcommands: argparse._SubParsersAction) -> None:
    parser = subcommands.add_parser(
        "pack",
        help="put a library in one file, with what was learned and validated",
        description="Write one file that serves as --atlases on any machine. It holds the atlases, and all that this "
        "machine has learned from them and validated. What the recipe would learn at first use is learned first.",
        epilog="example: multiatlasseg atlases pack my_atlases -o my_atlases.zip --recipe best",
    )
    parser.add_argument("library", metavar="LIB", help="the library's folder or pack, or a name from the catalog")
    parser.add_argument("-o", "--output", metavar="FILE.zip", required=True, help="the pack")
    add_run_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    settings = settings_from(args, progress=progress)

    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.study.packing import pack_library

    packed = pack_library(
        AtlasLibrary(args.library).subset(only=args.only, exclude=args.exclude),
        args.output,
        settings=settings,
        structures=args.structures,
        threads=args.threads,
        backend=args.backend,
        progress=progress,
    )
    if not args.quiet:
        print(f"Packed {len(packed.ids)} atlases into {args.output} ({packed.path.stat().st_size / 1e6:.1f} MB).")
        print(f"Learned and validated: {', '.join(packed.entries) or 'nothing'}.")
        if packed.validated:
            print(f"It is trained and validated for the recipe {settings.recipe_name}, with these settings.")
        else:
            print("It holds no validation of these settings. To sharpen the expected Dice, validate and pack again.")
        print(f"Use it with: --atlases {args.output}")
    return DONE
