"""Leave-one-out Dice on the small libraries, beside greedy with a majority vote; and crops and other cases."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from Benchmarks.accuracy import cpu_seconds, majority_of_greedy
from Benchmarks.data import data_folder, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, import_library, segment
from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend

LIBRARIES = ("heart", "fetal", "mouse", "ashs")
_HIPPOCAMPUS, _HIPPOCAMPI, _CROP_MARGIN_VOXELS = 48, (47, 48), 8
_FIVE = ("1000", "1001", "1002", "1006", "1007")


def open_library(name: str, scratch: Path) -> AtlasLibrary:
    if name != "ashs":
        return AtlasLibrary(data_folder() / name)
    if not (scratch / name).exists():
        import_library(data_folder() / name, scratch / name)
    return AtlasLibrary(scratch / name)


def held_out_dice(library: AtlasLibrary, name: str, settings: Settings, args: argparse.Namespace) -> float:
    files = library.atlas_files(name)
    if args.greedy:
        others, folder = library.subset(exclude=[name]), args.greedy / library.folder.name / name
        labels = read_scan(files.image)
        found, grid = majority_of_greedy(files.image, others, folder, args.threads or 1), labels.grid
    else:
        second = None if args.first_channel_only else files.second_channel
        options = {"settings": settings, "exclude": [name], "threads": args.threads, "backend": args.backend}
        result = segment(files.image, library, second_channel=second, **options)
        found, grid = result.labels.voxels, result.labels.grid
    reference = on_grid(read_label_map(files.labels), grid, Backend()).voxels
    dice = dice_by_label(found, reference)
    return float(np.mean([dice[label] for label in np.unique(reference).tolist() if label]))


def library_row(name: str, settings: Settings, scratch: Path, args: argparse.Namespace) -> list[object]:
    library, start = open_library(name, scratch), cpu_seconds()
    count = min(args.scans or len(library), len(library))
    names = [library.ids[(2 * place + 1) * len(library) // (2 * count)] for place in range(count)]
    dice = [held_out_dice(library, atlas, settings, args) for atlas in names]
    lowest = f"{min(dice):.3f} ({names[int(np.argmin(dice))]})"
    return [name, len(dice), float(np.mean(dice)), lowest, f"{(cpu_seconds() - start) / len(dice):.1f}"]


def changed_library(folder: Path, *, crop: bool) -> Path:
    """Write the MICCAI atlases cut to one hippocampus; or five of them, with both hippocampi untraced in three."""
    library = AtlasLibrary(library_path())
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    write_label_table(library.table, folder / "labels.tsv")
    for number, name in enumerate(library.ids if crop else _FIVE):
        atlas = library.load(name)
        image, labels = atlas.image, atlas.labels.with_voxels(library.table.decode(atlas.labels.voxels))
        if crop and (box := bounding_box(labels.voxels == _HIPPOCAMPUS, margin=_CROP_MARGIN_VOXELS)):
            image, labels = image.cropped(box), labels.cropped(box)
            labels.voxels[labels.voxels != _HIPPOCAMPUS] = 0
        elif number < 3:
            labels.voxels[np.isin(labels.voxels, _HIPPOCAMPI)] = 0
        write_volume(image, folder / "images" / f"{name}.nii")
        write_volume(labels, folder / "labels" / f"{name}.nii")
    return folder


def case_rows(settings: Settings, scratch: Path) -> Iterator[list[object]]:
    def hippocampus(found: np.ndarray, reference: np.ndarray) -> float:
        return dice_by_label(found, reference)[_HIPPOCAMPUS]

    crops, untraced = (changed_library(scratch / str(crop), crop=crop) for crop in (True, False))
    for name in scan_ids()[::7]:
        results = [segment(scan_path(name), library, settings=settings) for library in (crops, library_path())]
        yield [
            f"crops, given brain {name}",
            *(hippocampus(r.labels.voxels, truth(name)) for r in results),
            results[0].status,
        ]
    for head in sorted((data_folder() / "heads").glob("*.mgz"))[:2]:
        part, whole = (segment(head, library, settings=settings) for library in (crops, library_path()))
        yield [f"crops, given head {head.stem}", hippocampus(part.labels.voxels, whole.labels.voxels), "", part.status]
    scan, reference = read_scan(scan_path("1003")), truth("1003")
    results = [segment(scan, untraced, settings=settings, only=only) for only in (_FIVE, _FIVE[3:])]
    yield ["untraced in 3 of 5", *(hippocampus(r.labels.voxels, reference) for r in results), results[0].status]
    small = replace(scan, grid=Grid(scan.grid.shape, np.diag([0.6, 0.6, 0.6, 1]) @ scan.grid.index2world))
    results = [segment(each, library_path(), settings=settings, only=_FIVE) for each in (small, scan)]
    yield [
        "a brain scaled by 0.6",
        *(group_dice(r.labels.voxels, reference, "all") for r in results),
        results[0].status,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    parser.add_argument("--scans", type=int, metavar="N", help="leave out only N atlases of each, evenly spread")
    parser.add_argument("--first-channel-only", action="store_true", help="give no second channel")
    parser.add_argument("--greedy", type=Path, metavar="DIR", help="score greedy instead, keeping its work in DIR")
    parser.add_argument("--cases", action="store_true", help="score crops, untraced atlases and a small brain instead")
    add_run_arguments(parser)
    args = parser.parse_args()
    settings = settings_from(args)
    with tempfile.TemporaryDirectory() as scratch:
        if args.cases:
            print_table(["case", "Dice", "Dice of the plain run", "status"], case_rows(settings, Path(scratch)))
        else:
            rows = (library_row(name, settings, Path(scratch), args) for name in args.libraries)
            print_table(["library", "scans", "mean Dice", "lowest", "CPU s a scan"], rows)


if __name__ == "__main__":
    main()
