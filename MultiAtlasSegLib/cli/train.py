"""`multiatlasseg atlases train`."""

import argparse

from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.progress import Progress


def add_parser(subcommands: argparse._SubParsersAction) -> None:
    parser = subcommands.add_parser(
        "train",
        help="make ahead what a recipe learns from a library",
        description="Make ahead what a recipe would learn from a library at first use, and keep it in the cache. "
        "The recipe is best unless another is named. Training can be cancelled, and goes on where it stopped.",
        epilog="example: multiatlasseg atlases train my_atlases --recipe best",
    )
    parser.add_argument("library", metavar="LIB", help="the library's folder or pack, or a name from the catalog")
    add_run_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    settings = settings_from(args, None if args.recipe or args.settings else "best", progress)

    from MultiAtlasSegLib.atlases.cache import cache_folder
    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.kernels.backend import Backend
    from MultiAtlasSegLib.pipeline.labelling import make_job
    from MultiAtlasSegLib.pipeline.segment import structure_codes
    from MultiAtlasSegLib.pipeline.training import train_library

    library = AtlasLibrary(args.library).subset(only=args.only, exclude=args.exclude)
    backend = Backend.choose(args.backend, args.threads)
    library.prepare(backend, progress.part(0, 0.02, "Reading the atlases"))
    job = make_job(library, settings, backend, structure_codes(args.structures, library.table))
    made = train_library(job, progress.part(0.02, 1, "Training"))
    if not args.quiet:
        kept = f"{' and '.join(made)}, kept in {cache_folder()}" if made else "nothing had to be learned"
        print(f"{args.library} is ready for the recipe {settings.recipe_name}: {kept}.")
    return DONE
