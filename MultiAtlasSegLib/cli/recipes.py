"""`multiatlasseg recipes`."""

import argparse

from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.progress import Progress


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "recipes",
        help="list the recipes, or print one's settings",
        description="List the recipes. With a name, print all its settings as a file that --settings takes.",
        epilog="example: multiatlasseg recipes default > mine.toml",
    )
    parser.add_argument("name", metavar="NAME", nargs="?", help="a recipe")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.pipeline.settings import Settings, recipe_descriptions

    if args.name:
        print(Settings.recipe(args.name).to_toml(), end="")
    else:
        width = max(map(len, recipe_descriptions()))
        for name, description in recipe_descriptions().items():
            print(f"{name:<{width}}  {description}")
    return DONE
