"""`multiatlasseg atlases check`."""

import argparse

from MultiAtlasSegLib.cli.arguments import add_compute_arguments
from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress


def add_parser(subcommands: argparse._SubParsersAction) -> None:
    parser = subcommands.add_parser(
        "check",
        help="find unusable, swapped, ill-fitting, duplicate and incomplete atlases",
        description="Find unusable, swapped, ill-fitting, duplicate and incomplete atlases.",
    )
    parser.add_argument("library", metavar="LIB", help="the library's folder or pack, or a name from the catalog")
    add_compute_arguments(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.check import check_library
    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.kernels.backend import Backend

    check = check_library(args.library, backend=Backend.choose("numpy", args.threads), progress=progress)
    errors = [finding.text for finding in check.findings if finding.severity == "error"]
    for finding in check.findings[len(errors) :]:
        print(f"{finding.severity}: {finding.text}")
    warnings = sum(finding.severity == "warning" for finding in check.findings)
    print(f"Usable atlases: {len(check.ids)}. Structures: {len(check.table)}. Warnings: {warnings}.", flush=True)
    if settings := AtlasLibrary(args.library).packed_settings:
        print(f"It was packed with settings of its own. Use them with: --settings {settings}")
    if errors:
        raise InputError("\n".join(errors))
    return DONE
