"""How well volumes track the truth: bias, slope, ICC, asymmetry, rescans, and the recovery of known changes."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from Benchmarks.accuracy import RESCANS
from Benchmarks.data import HIPPOCAMPUS, MICCAI, data_folder, group, group_dice, library_path, scan_ids, scan_path
from Benchmarks.known_changes import shrunk
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.cli.arguments import add_run_arguments, settings_from
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.evaluation.statistics import agreement
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan

_KINDS = ("soft_volume_mm3", "volume_mm3")
_SHARES = (0.03, 0.1, 0.25, 0.3)
# A library, its scans, and the structures that are shrunk together. Those lie far enough apart not to push each other.
_CHANGES: dict[str, tuple[Sequence[str], Sequence[Sequence[int]]]] = {
    MICCAI: (("1003", "1119"), ((48,), (57,), (36,))),
    HIPPOCAMPUS: ((), ((1, 2),)),
    "heart": (("s12", "s36"), ((3,),)),
}


def files_of(dataset: str, name: str) -> tuple[AtlasLibrary, Path, Path]:
    """Return the library to label a scan from, the scan and its manual labels. An atlas is left out of its library."""
    library = AtlasLibrary(library_path(dataset) if dataset in (MICCAI, HIPPOCAMPUS) else data_folder() / dataset)
    if name in library.ids:
        return library.subset(exclude=[name]), library.atlas_files(name).image, library.atlas_files(name).labels
    return library, scan_path(name, dataset), data_folder() / dataset / "test/labels" / f"{name}.nii.gz"


def measured(
    scan: Scan, library: AtlasLibrary, settings: Settings, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the volumes, of shape (kinds, ids), and the labels."""
    result = segment(scan, library, settings=settings, threads=threads)
    volumes = np.zeros((len(_KINDS), int(library.table.ids_by_code[-1]) + 1))
    for row in result.structures:
        volumes[:, row.label] = [getattr(row, kind) for kind in _KINDS]
    return volumes, result.labels.voxels


def print_agreement(names: Sequence[str], settings: Settings, threads: int | None) -> None:
    runs, manual, dice = [], [], []
    for name in names:
        library, scan, labels = files_of(MICCAI, name)
        volumes, found = measured(read_scan(scan), library, settings, threads)
        truth = read_label_map(labels)
        runs.append(volumes)
        manual.append(np.bincount(truth.voxels.ravel(), minlength=volumes.shape[1]) * truth.grid.voxel_volume_mm3)
        dice.append([group_dice(found, truth.voxels, each) for each in ("subcortical", "all")])
    found, true, table = np.array(runs), np.array(manual), library.table
    subcortical = [ids[0] for ids in group("subcortical")]
    cortex = [ids[0] for ids in group("all") if ids[0] >= 100]
    groups = {"subcortical": subcortical, "hippocampus": [47, 48], "white matter": [44, 45], "cortical parcels": cortex}

    def rows() -> Iterator[list[object]]:
        for place, kind in enumerate(_KINDS):
            for title, ids in groups.items():
                each = [agreement(found[true[:, n] > 0, place, n], true[true[:, n] > 0, n]) for n in ids]
                errors = 100 * np.abs(found[:, place, ids] / np.where(true[:, ids], true[:, ids], np.nan) - 1)
                medians = np.nanmedian([[a.bias_percent, a.slope, a.icc] for a in each], axis=0).tolist()
                yield [kind, title, float(np.nanmedian(errors)), *medians]

    print_table([f"{len(names)} scans", "structures", "median error, %", "bias, %", "slope", "ICC"], rows())
    left = [n for n in subcortical if table.side(table.code(n)) == "left"]
    right = table.decode(table.mirror_codes()[[table.code(n) for n in left]])

    def asymmetry(volumes: np.ndarray) -> np.ndarray:
        return np.asarray(
            (200 * (volumes[:, left] - volumes[:, right]) / (volumes[:, left] + volumes[:, right])).mean(0)
        )

    pairs = [found[[names.index(a), names.index(b)]][..., subcortical] for a, b in RESCANS if {a, b} <= set(names)]
    for place, kind in enumerate(_KINDS):
        error = np.abs(asymmetry(found[:, place]) - asymmetry(true)).mean()
        print(f"\n{kind}: the group's mean asymmetry is off by {error:.2f} points, in the mean over pairs.")
        if pairs:
            change = np.median([200 * np.abs(a - b)[place] / (a + b)[place] for a, b in pairs])
            print(f"Between rescans, subcortical volumes differ by {change:.2f}% in the median.")
    print(f"\nDice, subcortical and all: {np.mean(dice, axis=0).round(4).tolist()}")


def recovery_rows(
    dataset: str, shares: Sequence[float], settings: Settings, threads: int | None
) -> Iterator[list[object]]:
    names, structures = _CHANGES[dataset]
    names = names or scan_ids(dataset)[:4]
    recovered = np.zeros((len(structures), len(shares), 3))
    for name in names:
        library, path, labels = files_of(dataset, name)
        scan, truth = read_scan(path), read_label_map(labels).voxels
        before, found = measured(scan, library, settings, threads)
        manual, automatic = ([np.isin(each, ids) for ids in structures] for each in (truth, found))
        for column, share in enumerate(shares):
            changed, lost = shrunk(scan, manual, share, followed=automatic)
            after = measured(changed, library, settings, threads)[0]
            for row, members in enumerate(map(list, structures)):
                seen = 1 - after[:, members].sum(axis=1) / before[:, members].sum(axis=1)
                recovered[row, column] += (
                    100 * np.array([*seen / lost[row], seen[0] / lost[len(manual) + row]]) / len(names)
                )
    for ids, by_share in zip(structures, recovered, strict=True):
        title = " and ".join(library.table.by_id(n).name for n in ids)
        yield [f"{dataset}: {title}", *(" / ".join(f"{each:.0f}" for each in cell) for cell in by_share)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("test", "atlases", "changes"), help="atlases are labelled leave-one-out")
    parser.add_argument("--libraries", nargs="+", choices=list(_CHANGES), default=list(_CHANGES))
    parser.add_argument("--shares", nargs="+", type=float, default=_SHARES, help="the known losses")
    add_run_arguments(parser)
    args = parser.parse_args()
    settings = settings_from(args)
    if args.part == "changes":
        rows = (row for name in args.libraries for row in recovery_rows(name, args.shares, settings, args.threads))
        print_table(
            [
                "% measured: soft / counted / soft, of the automatic label's loss",
                *(f"{share:.0%}" for share in args.shares),
            ],
            rows,
        )
    else:
        names = scan_ids() if args.part == "test" else list(AtlasLibrary(library_path()).ids)
        print_agreement(names, settings, args.threads)


if __name__ == "__main__":
    main()
