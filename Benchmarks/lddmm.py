"""The ablation of `confidence-lddmm` with one atlas, on the eight structures of Khan et al."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence

import numpy as np

from Benchmarks.data import library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.evaluation.overlap import dice_by_label

STRUCTURES = {
    "ventricle": (51, 52),
    "caudate": (36, 37),
    "putamen": (57, 58),
    "thalamus": (59, 60),
    "pallidum": (55, 56),
    "accumbens": (23, 30),
    "hippocampus": (47, 48),
    "amygdala": (31, 32),
}
_RECIPE = Settings.recipe("confidence-lddmm")
_UNCORRECTED = _RECIPE.with_values({"lddmm.atlas_correction": False})
VARIANTS = {
    "intensity only": _UNCORRECTED.with_values({"lddmm.channel_weight": 0}),
    "with channels": _UNCORRECTED.with_values({"lddmm.confidence_maps": False}),
    "with confidence maps": _UNCORRECTED,
    "with atlas correction (the recipe)": _RECIPE,
    "`fast`, the initial segmentation": Settings.recipe("fast"),
}


def structure_dice(scan_id: str, library: AtlasLibrary, settings: Settings, threads: int | None) -> list[float]:
    """Return each structure's Dice, as the mean of its left and right."""
    ids = [label for pair in STRUCTURES.values() for label in pair]
    result = segment(scan_path(scan_id), library, settings=settings, structures=ids, threads=threads)
    dice = dice_by_label(result.labels.voxels, truth(scan_id))
    return [float(np.mean([dice[label] for label in pair])) for pair in STRUCTURES.values()]


def rows(scans: Sequence[str], threads: int | None) -> Iterator[list[object]]:
    library, previous = AtlasLibrary(library_path()), None
    for name, settings in VARIANTS.items():
        dice = np.array([structure_dice(scan_id, library, settings, threads) for scan_id in scans])
        means = dice.mean(axis=1)
        better = "" if previous is None else f"{np.count_nonzero(means > previous)} of {len(scans)}"
        yield [name, *dice.mean(axis=0).tolist(), float(means.mean()), float(means.min()), better]
        previous = means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", metavar="ID", help="MICCAI test scans; all by default")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    header = ["variant", *STRUCTURES, "mean", "worst scan", "scans above the row before"]
    print_table(header, rows(arguments.scans or scan_ids(), arguments.threads))


if __name__ == "__main__":
    main()
