"""The options that several commands share."""

from __future__ import annotations

import argparse
import os
from typing import TYPE_CHECKING

from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress

if TYPE_CHECKING:
    from MultiAtlasSegLib.pipeline.settings import Settings


def add_library_and_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--atlases", metavar="LIB", required=True, help="a library's folder, pack or catalog name")
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the folder for the outputs")


def add_run_arguments(parser: argparse.ArgumentParser, *, several_recipes: bool = False) -> None:
    """Add what says how to label. With `several_recipes`, `args.recipe` is a list, or None."""
    group = parser.add_argument_group("method")
    group.add_argument(
        "--recipe",
        metavar="NAME",
        action="append" if several_recipes else "store",
        help="a named set of settings; `multiatlasseg recipes` lists them" + ("; may repeat" * several_recipes),
    )
    group.add_argument("--settings", metavar="FILE.toml", help="a settings file, applied over the recipe")
    group.add_argument(
        "--set", metavar="KEY=VALUE", action="append", default=[], help="one setting, applied last; may repeat"
    )
    for flag, metavar, meaning in (
        ("--structures", "NAME_OR_ID", "label only these, in a box around them, which is quicker"),
        ("--only", "ID", "use only these atlases"),
        ("--exclude", "ID", "leave these atlases out, also of all that is derived or learned"),
    ):
        group.add_argument(flag, metavar=metavar, nargs="+", action="extend", default=[], help=meaning)
    add_compute_arguments(parser)


def add_dicom_seg_argument(parser: argparse.ArgumentParser) -> None:
    """Add a short way to say `--set output.dicom_seg=true`."""
    parser.add_argument(
        "--dicom-seg",
        dest="set",
        action="append_const",
        const="output.dicom_seg=true",
        default=[],
        help="for a DICOM scan, also write labels.seg.dcm; unlike every other output, it names the patient",
    )


def add_probabilities_argument(parser: argparse.ArgumentParser) -> None:
    """Add a short way to set `output.probabilities`."""
    meaning = "also write an image of probabilities for each of these structures, or for all"
    parser.add_argument("--probabilities", metavar="NAME_OR_ID", nargs="+", action="extend", default=[], help=meaning)


def add_measure_argument(parser: argparse.ArgumentParser, more: str = "") -> None:
    meaning = f"statistics of another image, such as FA=fa.nii.gz, in each structure; may repeat{more}"
    parser.add_argument("--measure", metavar="NAME=IMAGE", action="append", default=[], help=meaning)


def measures_from(args: argparse.Namespace) -> dict[str, str]:
    """Return the images of `--measure` by name."""
    images: dict[str, str] = {}
    for assignment in args.measure:
        name, _, image = assignment.partition("=")
        if not (name and image):
            raise SettingsError(f"--measure takes NAME=IMAGE, such as FA=fa.nii.gz; received '{assignment}'.")
        if name in images:
            raise SettingsError(f"--measure names {name} twice. Give each image its own name.")
        images[name] = os.path.expanduser(image)  # a shell leaves a tilde after the equals sign alone
    return images


def add_compute_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("computing")
    group.add_argument("--threads", metavar="N", type=int, help="default: every core; never changes a label")
    group.add_argument(
        "--backend",
        choices=("auto", "numba", "numpy"),
        default="auto",
        help="the kernels; auto takes the compiled ones where numba is installed",
    )
    group.add_argument("--quiet", action="store_true", help="show warnings and errors alone")


def settings_from(args: argparse.Namespace, recipe: str | None = None, progress: Progress | None = None) -> Settings:
    """Return the recipe, changed by `--settings` and then by `--set`. `recipe` stands in for `--recipe`."""
    from MultiAtlasSegLib.pipeline.settings import Settings

    recipe = recipe or args.recipe
    if args.settings:
        settings = Settings.load(args.settings, recipe=recipe, progress=progress)
    else:
        settings = Settings.recipe(recipe or "default")
    if structures := getattr(args, "probabilities", None):
        settings = settings.with_values({"output.probabilities": ";".join(structures)})
    for assignment in args.set:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise SettingsError(f"--set takes KEY=VALUE, such as fusion.method=majority; received '{assignment}'.")
        settings = settings.with_values({key: value})
    return settings
