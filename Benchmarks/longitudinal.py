"""Change between visits, on the two people who were scanned twice: `python -m Benchmarks.longitudinal`.

Each pair of rescans is labelled separately, together, together in reversed order, and together after some structures
of the second scan were shrunk. A recovery is the measured loss as a share of the true one. `net` first subtracts what
the same pair measures without a loss.
"""

import argparse
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from Benchmarks.data import group, group_dice, library_path, scan_path, truth
from Benchmarks.known_changes import shrunk
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, batch
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.tables import read_csv, write_csv
from MultiAtlasSegLib.io.writers import write_volume

RESCANS = (("1003", "1023"), ("1018", "1038"))
_GROUPS = ("subcortical", "all")
_LOSS = 0.05
_SHRUNK = (48, 57, 37, 60, 31, 51)  # a hippocampus, putamen, caudate, thalamus, amygdala and lateral ventricle
_PINCHED, _PINCH_SIGMA_MM = (48, 57), 10.0


@dataclass(frozen=True)
class Pair:
    """What one batch made of two scans: each one's soft volumes by id and its labels, and the CPU time."""

    volumes_mm3: Sequence[Mapping[int, float]]
    labels: Sequence[np.ndarray]
    seconds: float

    def change(self, label: int) -> float:
        """The change in percent of the two volumes' mean; NaN for a structure that either scan lacks."""
        first, second = (volumes.get(label, 0.0) for volumes in self.volumes_mm3)
        return 200 * (second - first) / (first + second) if first and second else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="default")
    parser.add_argument("--only", nargs="+", choices=["order", "loss", "pinch"], default=["order", "loss", "pinch"])
    args, library = parser.parse_args(), AtlasLibrary(library_path())
    with tempfile.TemporaryDirectory() as folder:

        def run(scans: Sequence[Path], *, longitudinal: bool = True) -> Pair:
            return _run(scans, library, args.recipe, Path(tempfile.mkdtemp(dir=folder)), longitudinal)

        paths = [[scan_path(name) for name in pair] for pair in RESCANS]
        _run(paths[0], library.subset(only=library.ids[:2]), "fast", Path(folder), True)  # compiles the kernels
        apart, together = [run(pair, longitudinal=False) for pair in paths], [run(pair) for pair in paths]
        _print_agreement({"separately": apart, "`--longitudinal`": together})
        if "order" in args.only:
            back = run(paths[0][::-1])
            worst = np.nanmax([abs(back.change(label) + together[0].change(label)) for (label,) in group("all")])
            same = all(map(np.array_equal, back.labels[::-1], together[0].labels))
            print(f"\nReversed: the changes differ by at most {worst:g} points but for the sign. Same labels: {same}.")
        rows = []
        for kind, labels, warp in (("loss", _SHRUNK, shrunk), ("pinch", _PINCHED, pinched)):
            for (_, second), pair, plain in zip(RESCANS, paths, together, strict=True) if kind in args.only else ():
                scan, losses = warp(read_scan(pair[1]), [truth(second) == label for label in labels], _LOSS)
                write_volume(scan, Path(folder, "changed.nii.gz"))
                changed = run([pair[0], Path(folder, "changed.nii.gz")])
                for label, loss in zip(labels, losses, strict=True):
                    true, found = -200 * loss / (2 - loss), changed.change(label)
                    shares = found / true, (found - plain.change(label)) / true
                    rows.append([kind, second, library.table.by_id(label).name, true, found, *shares])
        print_table(["warp", "scan", "structure", "true %", "measured %", "recovery", "net"], rows)


def pinched(scan: Scan, structures: Sequence[np.ndarray], share: float) -> tuple[Scan, list[float]]:
    """As `shrunk`, by a Gaussian pull towards each structure's centre, which knows nothing of its border."""
    places = np.indices(scan.grid.shape, np.float32)
    pull, spacing_mm = np.zeros_like(places), scan.grid.spacing_mm.reshape(3, 1, 1, 1)
    for mask in structures:
        offsets = places - np.argwhere(mask).mean(axis=0).reshape(3, 1, 1, 1).astype(np.float32)
        field = offsets * np.exp(-np.square(offsets * spacing_mm).sum(axis=0) / (2 * _PINCH_SIGMA_MM**2))
        pull += field * share / sum(np.gradient(field[axis], axis=axis)[mask].mean() for axis in range(3))
    places += pull
    content = ndimage.map_coordinates(scan.voxels != 0, places, order=0)
    voxels = ndimage.map_coordinates(scan.voxels, places, order=3, mode="nearest").clip(scan.voxels.min()) * content
    left = [ndimage.map_coordinates(mask.astype(np.float32), places, order=1).sum(dtype=float) for mask in structures]
    return scan.with_voxels(voxels), [1 - after / mask.sum() for after, mask in zip(left, structures, strict=True)]


def _run(scans: Sequence[Path], library: AtlasLibrary, recipe: str, folder: Path, longitudinal: bool) -> Pair:
    write_csv(folder / "visits.csv", ("scan", "subject"), [(scan, "one") for scan in scans])
    study, start = folder / "study", time.process_time()
    outcome = batch(
        folder / "visits.csv",
        library,
        study,
        settings=recipe,
        threads=1,
        longitudinal=longitudinal,
        progress=Progress(),
    )
    seconds, rows = time.process_time() - start, read_csv(study / "volumes.csv")
    volumes = [
        {int(row["label"]): float(row["soft_volume_mm3"]) for row in rows if row["scan"] == name}
        for name in outcome.statuses
    ]
    return Pair(volumes, [read_label_map(study / name / "labels.nii.gz").voxels for name in outcome.statuses], seconds)


def _print_agreement(ways: Mapping[str, Sequence[Pair]]) -> None:
    rows, first = [], next(iter(ways.values()))
    for way, pairs in ways.items():
        scored = [each for pair, ids in zip(pairs, RESCANS, strict=True) for each in zip(pair.labels, ids, strict=True)]
        changes = [np.abs([pair.change(label) for pair in pairs for (label,) in group(name)]) for name in _GROUPS]
        dice = [np.mean([group_dice(labels, truth(scan), name) for labels, scan in scored]) for name in _GROUPS]
        offsets = [
            100 * (own[label] / alone[label] - 1)
            for pair, apart in zip(pairs, first, strict=True)
            for own, alone in zip(pair.volumes_mm3, apart.volumes_mm3, strict=True)
            for (label,) in group(_GROUPS[0])
        ]
        cost = sum(pair.seconds for pair in pairs) / sum(pair.seconds for pair in first)
        rows.append([way, *map(np.nanmedian, changes), *dice, np.median(offsets), cost])
    header = [f"{figure}, {name}" for figure in ("median change %", "Dice") for name in _GROUPS]
    print_table(["two rescans", *header, "median offset %", "CPU time"], rows)


if __name__ == "__main__":
    main()
