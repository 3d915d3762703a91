"""Mean Dice of recipes on the real test scans, beside greedy with a majority vote."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from Benchmarks.data import HIPPOCAMPUS, MICCAI, group, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.peer_greedy import greedy_seconds
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.io.label_maps import read_label_map

RESCANS = (("1003", "1023"), ("1018", "1038"))
GROUPS = {MICCAI: ("subcortical", "all"), HIPPOCAMPUS: (HIPPOCAMPUS,)}


def product_labels(scan_id: str, dataset: str, settings: Settings, args: argparse.Namespace) -> np.ndarray:
    """Segment a test scan."""
    result = segment(
        scan_path(scan_id, dataset),
        library_path(dataset),
        settings=settings,
        structures=args.structures,
        only=args.only,
        exclude=args.exclude,
        threads=args.threads,
        backend=args.backend,
    )
    if result.status == "fail":
        print(f"{scan_id} failed the quality check: {result.findings[0].message}")
    return result.labels.voxels


def greedy_vote(scan_id: str, dataset: str, folder: Path, threads: int) -> np.ndarray:
    return majority_of_greedy(
        scan_path(scan_id, dataset), AtlasLibrary(library_path(dataset)), folder / scan_id, threads
    )


def majority_of_greedy(scan: Path, library: AtlasLibrary, folder: Path, threads: int) -> np.ndarray:
    """Register every atlas with greedy, keeping the warped labels in `folder`, and take the majority."""
    warped = []
    for name in library.ids:
        path, files = folder / f"{name}.nii.gz", library.atlas_files(name)
        if not path.exists():
            greedy_seconds(scan, files.image, files.labels, path, threads=threads)
        warped.append(read_label_map(path).voxels)
    votes = np.stack([sum((other == labels).astype(np.uint8) for other in warped) for labels in warped])
    return np.take_along_axis(np.stack(warped), votes.argmax(axis=0)[None], axis=0)[0]


def cpu_seconds() -> float:
    """Of this process and its finished children."""
    return sum(os.times()[:4])


def print_scores(method: str, label: Callable[[str], np.ndarray], dataset: str, scans: Sequence[str]) -> None:
    """Print one row a scan and their mean; for rescans, also how far the subcortical volumes differ."""
    scores, counts = [], {}

    def row(scan_id: str) -> list[object]:
        start = cpu_seconds()
        labels = label(scan_id)
        seconds = cpu_seconds() - start
        counts[scan_id] = np.bincount(labels.ravel(), minlength=256)
        scores.append([group_dice(labels, truth(scan_id, dataset), name) for name in GROUPS[dataset]])
        return [scan_id, *(f"{score:.4f}" for score in scores[-1]), f"{seconds:.1f}"]

    print_table([method, *GROUPS[dataset], "CPU s"], map(row, scans))
    print(f"| mean of {len(scans)} | {' | '.join(f'{score:.4f}' for score in np.mean(scores, axis=0))} | |")
    ids = [members[0] for members in group("subcortical")]
    pairs = [(counts[a][ids], counts[b][ids]) for a, b in RESCANS if a in counts and b in counts]
    if pairs:
        differences = [200 * np.abs(first - second) / (first + second) for first, second in pairs]
        print(f"\nBetween rescans, subcortical volumes differ by {np.median(differences):.2f}% in the median.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--scans", nargs="+", help="default: every test scan")
    parser.add_argument("--greedy", type=Path, metavar="DIR", help="score greedy instead, keeping its work in DIR")
    add_run_arguments(parser, several_recipes=True)
    args = parser.parse_args()
    for dataset in args.datasets:
        scans = [name for name in scan_ids(dataset) if not args.scans or name in args.scans]
        if scans and args.greedy:
            label = partial(greedy_vote, dataset=dataset, folder=args.greedy, threads=args.threads or 1)
            print_scores("greedy and a majority vote", label, dataset, scans)
        elif scans:
            for recipe in args.recipe or ["default"]:
                label = partial(product_labels, dataset=dataset, settings=settings_from(args, recipe), args=args)
                print_scores(recipe, label, dataset, scans)


if __name__ == "__main__":
    main()
