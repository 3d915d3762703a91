"""Labelling scans of other contrasts from T1 atlases: Dice over the `nine` structures."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from Benchmarks.data import MICCAI, data_folder, group_dice, library_path, scan_path, truth
from Benchmarks.simulated_contrasts import simulated, thick_slices
from Benchmarks.tables import print_table
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Labelling, Subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.rigid import register_rigid
from MultiAtlasSegLib.imaging.warping import warp_labels
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegLib.pipeline.labelling import label_subject, make_job
from MultiAtlasSegLib.pipeline.settings import Settings

Changes = Mapping[str, object]

SCANS = ("1003", "1018", "1113", "1128")
SIMULATIONS = ("pd", "t2", "flair", "t2-thick")
REAL = {"a_T1": ("a_PD",), "b_T1": ("b_T2", "b_FLAIR")}
RECIPES = ("default", "generative")
_THICK_SLICES = 4

# Other fusions of a run's own registrations.
_RIVALS: dict[str, Changes] = {"majority": {"fusion.method": "majority"}, "joint": {"fusion.method": "joint"}}
_TABLE_2: dict[str, Changes] = {
    **_RIVALS,
    "STAPLE": {"fusion.method": "staple"},
    "beta 0": {"generative.beta": 0.0},
    "as printed": {
        "generative.rho": 1.0,
        "generative.marginalize": False,
        "generative.border_mixtures": False,
        "generative.smoothing_voxels": 0.0,
        "generative.size_exponent": 0.0,
    },
}


class Bench:
    def __init__(self, threads: int | None) -> None:
        self.backend, self.library = Backend.choose("auto", threads), AtlasLibrary(library_path())
        self.library.prepare(self.backend, Progress())

    def label(self, scan: Scan, recipe: str) -> Labelling:
        return label_subject(Subject(scan), make_job(self.library, Settings.recipe(recipe), self.backend), Progress())

    def fusions(self, run: Labelling, others: Mapping[str, Changes]) -> Iterator[LabelMap]:
        """Yield the run's own codes, then those of each other fusion."""
        yield LabelMap(run.codes, run.subject.scan.grid)
        for changes in others.values():
            job = run.job.with_values(changes)
            fused = chosen_methods(job.settings).fusion.fuse(run.subject, run.atlases, job, Progress())
            yield LabelMap(fused.labels, run.subject.scan.grid)

    def ids(self, codes: LabelMap, grid: Grid, grid_to_codes: Transform | None = None) -> np.ndarray:
        moved = warp_labels(codes, grid, grid_to_codes or Transform(), backend=self.backend)
        return self.library.table.decode(moved.voxels)

    def simulated_row(
        self, kind: str, recipe: str, scans: Sequence[str], others: Mapping[str, Changes]
    ) -> list[object]:
        scores, methods = [], set()
        for scan_id in scans:
            t1, reference = read_scan(scan_path(scan_id)), truth(scan_id)
            run = self.label(_simulation(kind, scan_id, t1), recipe)
            methods.add(run.job.settings["fusion.method"])
            scores.append([group_dice(self.ids(c, t1.grid), reference, "nine") for c in self.fusions(run, others)])
        each = ", ".join(f"{own:.3f}" for own, *_ in scores)
        return [kind, ", ".join(sorted(methods)), each, *(f"{mean:.4f}" for mean in np.mean(scores, axis=0))]

    def real_rows(self, recipes: Sequence[str]) -> Iterator[list[object]]:
        """Compare with the labels that `default` gives the same person's T1, where both scans reach."""
        for t1_name, names in REAL.items():
            t1 = _real(t1_name)
            t1_codes = next(self.fusions(self.label(t1, "default"), {}))
            grid = t1_codes.grid
            for name in names:
                scan = _real(name)
                t1_to_scan = register_rigid(t1, scan, backend=self.backend)
                extent = LabelMap(np.ones(scan.grid.shape, np.uint16), scan.grid)
                covered = warp_labels(extent, grid, t1_to_scan, backend=self.backend).voxels
                reference = LabelMap(self.library.table.decode(t1_codes.voxels * covered), grid)
                for recipe in recipes:
                    yield [name, f"`{recipe}`", *self._real_scores(self.label(scan, recipe), reference, t1_to_scan)]

    def _real_scores(self, run: Labelling, reference: LabelMap, t1_to_scan: Transform) -> list[object]:
        labels = (self.ids(codes, reference.grid, t1_to_scan) for codes in self.fusions(run, _RIVALS))
        return [run.job.settings["fusion.method"], *(group_dice(ids, reference.voxels, "nine") for ids in labels)]


def _simulation(kind: str, scan_id: str, t1: Scan) -> Scan:
    if kind == "pd":
        return read_scan(data_folder() / MICCAI / "test/pd-like" / f"{scan_id}.nii.gz")
    scan = simulated(t1, kind.removesuffix("-thick"), seed=int(scan_id))
    return thick_slices(scan, _THICK_SLICES) if kind.endswith("-thick") else scan


def _real(name: str) -> Scan:
    return read_scan(data_folder() / "contrasts" / f"{name}.nii.gz")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", default=SCANS, help="test scans; pd exists for the default four only")
    parser.add_argument("--contrasts", nargs="+", default=(*SIMULATIONS, "real"), choices=(*SIMULATIONS, "real"))
    parser.add_argument("--recipes", nargs="+", default=RECIPES, choices=RECIPES)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    bench, kinds = Bench(options.threads), [kind for kind in options.contrasts if kind != "real"]
    for recipe in options.recipes if kinds else ():
        others = _TABLE_2 if recipe == "generative" else _RIVALS
        print_table(
            ["simulated", "fusion", ", ".join(options.scans), f"`{recipe}`", *others],
            (bench.simulated_row(kind, recipe, options.scans, others) for kind in kinds),
        )
    if "real" in options.contrasts:
        print_table(["real scan", "recipe", "fusion", "Dice with the T1's", *_RIVALS], bench.real_rows(options.recipes))


if __name__ == "__main__":
    main()
