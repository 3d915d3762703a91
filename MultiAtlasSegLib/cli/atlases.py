"""`multiatlasseg atlases`: get, make and change libraries. The longer actions have files of their own."""

import argparse
from pathlib import Path

from MultiAtlasSegLib.cli import check, importing, pack, train, tune
from MultiAtlasSegLib.cli.exits import DONE
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress

_LIBRARY_HELP = "the library's folder"


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "atlases",
        help="get, make, import, change, check, train, tune and pack atlas libraries",
        description="A library is a folder with images/ID.nii.gz and labels/ID.nii.gz for each atlas, and optionally "
        "labels.tsv with the columns index and name.",
    )
    subcommands = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def add(name: str, run: object, text: str) -> argparse.ArgumentParser:
        action: argparse.ArgumentParser = subcommands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}."
        )
        action.set_defaults(run=run)
        return action

    add("list", run_list, "list the libraries that can be downloaded")

    get = add("get", run_get, "download a library; its name then serves as --atlases")
    get.add_argument("name", metavar="NAME", help="a name from 'atlases list'")
    get.add_argument("-o", "--output", type=Path, metavar="DIR", help="a folder of your own, instead of the cache")
    get.add_argument("-y", "--yes", action="store_true", help="accept the licence without being asked")
    get.add_argument("--mirror", metavar="ADDRESS", help="another server (default: MULTIATLASSEG_MIRROR, else GitHub)")

    create = add("create", run_create, "make an empty library")
    create.add_argument("library", type=Path, metavar="LIB", help="a new or empty folder")
    create.add_argument("--table", type=Path, metavar="FILE", help="label names: TSV, CSV or a colour table")

    adding = add("add", run_add, "check a labelled scan and copy it into a library")
    adding.add_argument("library", metavar="LIB", help=_LIBRARY_HELP)
    adding.add_argument("image", type=Path, metavar="IMAGE", help="the scan: an image file or a DICOM folder")
    adding.add_argument("labels", type=Path, metavar="LABELS", help="a label map, or a .seg.nrrd (matched by name)")
    adding.add_argument("--id", metavar="ID", help="the atlas's id (default: the image's name)")
    adding.add_argument("--series", metavar="SERIES", help="which series of a DICOM folder to read")
    adding.add_argument("--second-channel", type=Path, metavar="SCAN", help="another contrast, aligned with IMAGE")
    adding.add_argument("--initial-labels", type=Path, metavar="FILE", help="another tool's labels of IMAGE")
    adding.add_argument("--replace", action="store_true", help="move an atlas of the same id to LIB/removed")

    remove = add("remove", run_remove, "take an atlas out of use; its files move to LIB/removed")
    remove.add_argument("library", metavar="LIB", help=_LIBRARY_HELP)
    remove.add_argument("id", metavar="ID", help="the atlas's id")

    for module in (importing, check, train, tune, pack):
        module.add_parser(subcommands)


def run_list(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.cache import cache_folder
    from MultiAtlasSegLib.atlases.catalog import CATALOG

    for entry in CATALOG.values():
        state = (
            f"Downloaded to {entry.folder}" if entry.installed else f"Get it: multiatlasseg atlases get {entry.name}"
        )
        print(f"{entry.terms}\n{state}\n".replace("\n", "\n  ").rstrip(" "))
    print(f"Cache: {cache_folder()}")
    return DONE


def run_get(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.catalog import catalog_entry
    from MultiAtlasSegLib.atlases.download import download_library

    entry = catalog_entry(args.name)
    print(entry.terms, flush=True)
    if not args.yes and not _agrees():
        raise InputError(f"{entry.name} was not downloaded: its licence was not accepted. Answer y, or pass --yes.")
    folder = download_library(entry, args.output, mirror=args.mirror, progress=progress)
    print(f"The library is in {folder}. Use it with: --atlases {args.output or entry.name}")
    return DONE


def run_create(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.editing import create_library

    folder = create_library(args.library, table=args.table, progress=progress)
    print(f"Made {folder}. Fill it with: multiatlasseg atlases add {folder} IMAGE LABELS")
    return DONE


def run_add(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.editing import add_atlas

    added = add_atlas(
        args.library,
        args.image,
        args.labels,
        atlas_id=args.id,
        second_channel=args.second_channel,
        initial_labels=args.initial_labels,
        series=args.series,
        replace=args.replace,
        progress=progress,
    )
    print(f"Added atlas {added.id} to {args.library}.")
    if added.new_labels:
        print("New structures: " + ", ".join(f"{label.name} ({label.id})" for label in added.new_labels))
    if added.replaced:
        print(f"The earlier atlas is kept in {added.replaced}.")
    return DONE


def run_remove(args: argparse.Namespace, progress: Progress) -> int:
    from MultiAtlasSegLib.atlases.editing import remove_atlas

    print(f"Removed atlas {args.id}. Its files are kept in {remove_atlas(args.library, args.id, progress=progress)}.")
    return DONE


def _agrees() -> bool:
    try:
        return input("Accept these terms and download? [y/N] ").strip().lower() in ("y", "yes")
    except (EOFError, OSError, RuntimeError):  # nobody is there to ask
        print()
        return False
