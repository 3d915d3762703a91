"""The learned corrector: what it gains, how stable it is, and what its training costs.

`folds` cross-validates on a library's own atlases, and `test` scores the test scans. Both also fit the networks with
another seed, and report how far that moves the volumes. `training` times it from an empty cache, beside G.
"""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import stats

from Benchmarks.data import HIPPOCAMPUS, MICCAI, group, library_path, scan_ids, scan_path, truth
from Benchmarks.libraries import LIBRARIES, open_library
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan
from MultiAtlasSegLib.atlases.cache import FOLDER_VARIABLE
from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.memory import reuse_freed_memory
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.regridding import fused_on_grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.soft_volumes import soft_volumes_mm3
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.corrector import corrected
from MultiAtlasSegLib.methods.correction.learned.ensemble import Ensemble
from MultiAtlasSegLib.methods.correction.learned.training import fitted, library_examples, trained
from MultiAtlasSegLib.methods.registry import resolved
from MultiAtlasSegLib.pipeline.labelling import label_subject, make_job
from MultiAtlasSegLib.pipeline.training import train_library

WITH_TEST_SCANS, SMALL_LIBRARIES = (MICCAI, HIPPOCAMPUS), LIBRARIES
RUNS = ("`default`", "`best` without its corrector", "`best`, not calibrated", "`best`")
LEAST_VOXELS = 500
_WHITE_MATTER = (44, 45)
Case = tuple[Subject, LabelMap]


@dataclass(frozen=True)
class Scores:
    """One scan's figures by code: `dice` and `volume_errors` for each of RUNS, `moved` for counted and soft volumes."""

    dice: np.ndarray
    volume_errors: np.ndarray
    moved: np.ndarray


def score(cases: Sequence[Case], library: AtlasLibrary, backend: Backend) -> Iterator[Scores]:
    """Train on a library twice, and label each case. Its truth holds codes."""
    job = make_job(library, Settings.recipe("best"), backend)
    models = [trained(job, Progress(), augment=True)]
    models.append(fitted(library_examples(job, Progress(), augment=True), job, Progress(), seed=1))
    for subject, reference in cases:
        yield _scores(subject, reference, job, models)


def _scores(subject: Subject, reference: LabelMap, job: Job, models: Sequence[Mapping[str, np.ndarray]]) -> Scores:
    table, backend, grid = job.library.table, job.backend, reference.grid
    default, plain = (
        label_subject(subject, make_job(job.library, settings, backend), Progress())
        for settings in (Settings(), job.settings.with_values({"correction.method": "none"}))
    )
    scan, true_voxels = plain.subject.scan, np.bincount(reference.voxels.ravel(), minlength=table.code_count)
    true_mm3 = np.where(true_voxels, true_voxels * grid.voxel_volume_mm3, np.nan)

    def figures(fused: Fused, on: Subject = plain.subject) -> np.ndarray:
        codes = fused_on_grid(fused, on.scan.grid, grid, backend).voxels
        dice = dice_by_label(codes, reference.voxels)
        by_code = [dice[code] if code and true_voxels[code] else np.nan for code in range(table.code_count)]
        counted = np.bincount(codes.ravel(), minlength=table.code_count)
        return np.array([by_code, counted, soft_volumes_mm3(fused, on.scan.grid, table.code_count)])

    boundary = Boundary(scan, plain.atlases, plain.fused, table, mirrored=plain.subject.is_mirrored, backend=backend)
    first, second = (figures(corrected(plain.fused, boundary, Ensemble(each), backend=backend)) for each in models)
    runs = [figures(default.fused, default.subject), figures(plain.fused), first.copy(), first]
    for each, model in zip((first, second), models, strict=True):
        each[2] *= model["volume_factors"]
    moved = np.abs(second[1:] / np.where(first[1] >= LEAST_VOXELS, first[1:], np.nan) - 1)
    return Scores(np.array(runs)[:, 0], np.array(runs)[:, 2] / true_mm3 - 1, moved[:, 1:])


def print_scores(dataset: str, library: AtlasLibrary, scores: Sequence[Scores]) -> None:
    groups = {"all": list(range(1, library.table.code_count))}
    if dataset == MICCAI:
        groups = {name: [library.table.code(ids[0]) for ids in group(name)] for name in ("subcortical", "all")}
    dice, errors = np.array([each.dice for each in scores]), np.array([each.volume_errors for each in scores])
    first = next(iter(groups))
    white = [library.table.code(label) for label in _WHITE_MATTER] if dataset == MICCAI else []
    rows = [
        [
            run,
            *(with_interval(np.nanmean(dice[:, n, codes], axis=1)) for codes in groups.values()),
            f"{np.nanmedian(np.abs(errors[:, n, groups[first]])):.1%}",
            f"{np.mean(errors[:, n, white]):+.1%}" if white else "",
        ]
        for n, run in enumerate(RUNS)
    ]
    gains = (with_interval(np.nanmean((dice[:, -1] - dice[:, 0])[:, codes], axis=1)) for codes in groups.values())
    rows.append(["`best` less `default`", *gains, "", ""])
    volumes = [f"median error of a soft volume, {first}", "bias of white matter"]
    print_table([f"{dataset}, {len(scores)} scans", *groups, *volumes], rows)
    moved = np.array([each.moved for each in scores])
    if np.isnan(moved).all():
        return
    counted, soft = np.nanmedian(moved, axis=(0, 2))
    print(f"Another seed moves structures of {LEAST_VOXELS} voxels or more by {counted:.2%} in the median;", end=" ")
    print(f"their soft volumes by {soft:.2%}.")


def with_interval(values: np.ndarray) -> str:
    """Return the mean over scans, with its 95% confidence interval by Student's t."""
    if len(values) < 2:
        return f"{values.mean():.4f}"
    reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{values.mean():.4f} ({values.mean() - reach:.3f} to {values.mean() + reach:.3f})"


def cross_validation(library: AtlasLibrary, folds: int, backend: Backend) -> Iterator[Scores]:
    """Label each fold of the atlases from the other folds, on which alone the corrector is trained."""
    for fold in range(folds):
        names = library.ids[fold::folds]
        cases = [(Subject(atlas.image, atlas.second_channel), atlas.labels) for atlas in map(library.load, names)]
        yield from score(cases, library.subset(exclude=names), backend)


def test_cases(dataset: str, library: AtlasLibrary) -> Iterator[Case]:
    for name in scan_ids(dataset):
        scan = read_scan(scan_path(name, dataset))
        yield Subject(scan), LabelMap(library.table.encode(truth(name, dataset)), scan.grid)


def print_training(backend: Backend) -> None:
    """Time the MICCAI library's training at once, and again after its last atlas was added."""
    from Benchmarks.peer_greedy import greedy_seconds

    def train(cache: Path, atlases: slice) -> tuple[float, Mapping[str, np.ndarray]]:
        with mock.patch.dict(os.environ, {FOLDER_VARIABLE: str(cache)}):
            library, start = AtlasLibrary(library_path()), time.perf_counter()
            job = make_job(library.subset(only=library.ids[atlases]), Settings.recipe("best"), backend)
            train_library(job, Progress())
            seconds = time.perf_counter() - start
            arrays = trained(resolved(job), Progress(), augment=True)
            return seconds, {name: np.array(array) for name, array in arrays.items()}

    with tempfile.TemporaryDirectory() as name:
        folder, atlas = Path(name), (library_path() / kind / "1001.nii.gz" for kind in ("images", "labels"))
        g_seconds = greedy_seconds(scan_path("1003"), next(atlas), next(atlas), folder / "warped.nii", threads=1)
        train(folder / "grown", slice(-1))  # which also compiles the kernels
        (again, grown), (empty, whole) = (train(folder / cache, slice(None)) for cache in ("grown", "whole"))
    rows = [("from an empty cache", empty), ("after one more atlas", again)]
    print_table(["training `best`", "seconds", "G"], [[row, f"{s:.0f}", f"{s / g_seconds:.1f}"] for row, s in rows])
    print(f"The two give the same weights: {all(np.array_equal(whole[name], grown[name]) for name in whole)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=["folds", "test", "training"], default="test")
    parser.add_argument("--datasets", nargs="+", choices=[*WITH_TEST_SCANS, *SMALL_LIBRARIES], help="default: all")
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--atlases", type=int, help="use a library's first atlases alone")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    reuse_freed_memory()
    backend = Backend.choose("auto", args.threads)
    if args.what == "training":
        print_training(backend)
        return
    offered = WITH_TEST_SCANS if args.what == "test" else (*WITH_TEST_SCANS, *SMALL_LIBRARIES)
    for dataset in args.datasets or offered:
        if dataset not in offered:
            parser.error(f"{dataset} has no test scans; use `folds`")
        with tempfile.TemporaryDirectory() as scratch:
            has_tests = dataset in WITH_TEST_SCANS
            library = AtlasLibrary(library_path(dataset)) if has_tests else open_library(dataset, Path(scratch))
            library = library.subset(only=library.ids[: args.atlases])
            library.prepare(backend)
            if args.what == "folds":
                scores = cross_validation(library, args.folds, backend)
            else:
                scores = score(list(test_cases(dataset, library)), library, backend)
            print_scores(dataset, library, list(scores))


if __name__ == "__main__":
    main()
