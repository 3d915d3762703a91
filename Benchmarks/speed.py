"""Whole-process time and memory of each recipe, as ratios to G: one greedy registration, in the same run.

Run it on an otherwise idle machine.
"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from Benchmarks.data import MICCAI, data_folder, group_dice, library_path, scan_path, truth
from Benchmarks.peer_greedy import greedy_seconds
from Benchmarks.processes import command_cost, segment_cost
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Progress, Settings, read_scan
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegLib.pipeline.align import align
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.register import register
from MultiAtlasSegLib.preprocessing.working_grid import standard_subject

SCAN, ATLAS = "1003", "1001"


@dataclass(frozen=True)
class Case:
    target: str
    options: tuple[str, ...] = ()
    scan: str = f"{MICCAI}/test/images/{SCAN}.nii.gz"


CASES = {
    "fast": Case("0.08 G", ("--recipe", "fast")),
    "default": Case("0.18 G, 1.1 GB"),
    "hippocampi": Case("", ("--structures", "47", "48")),
    "numpy": Case("4 G", ("--backend", "numpy")),
    "head": Case("1 G, 3 GB", scan="heads/IBSR_01.mgz"),
    "best": Case("0.28 G", ("--recipe", "best")),
    "autoseg": Case("5 G", ("--recipe", "autoseg")),
    "best-template": Case("", ("--recipe", "best-template")),
    "local-affine-demons": Case("", ("--recipe", "local-affine-demons")),
    "confidence-lddmm": Case("4 G", ("--recipe", "confidence-lddmm")),
    "generative": Case("4 G, 4 GB", ("--recipe", "generative"), f"{MICCAI}/test/pd-like/{SCAN}.nii.gz"),
}
OTHERS = ("registration", "threads", "first-run", "help")


def scores(labels: np.ndarray) -> list[str]:
    return [f"{group_dice(labels, truth(SCAN), name):.4f}" for name in ("subcortical", "all")]


def case_rows(names: list[str], g_seconds: float, args: argparse.Namespace) -> Iterator[list[object]]:
    for name in names:
        case = CASES[name]
        for _ in range(1 if args.warm else 2):
            options = (*case.options, "--threads", args.threads)
            cost, labels = segment_cost(data_folder() / case.scan, library_path(), *options)
        dice = scores(labels) if SCAN in case.scan and name not in ("hippocampi", "confidence-lddmm") else ["", ""]
        yield [
            name,
            f"{cost.seconds:.1f}",
            f"{cost.seconds / g_seconds:.2f}",
            f"{cost.peak_gb:.2f}",
            case.target,
            *dice,
        ]


def registration_row(method: str, g_seconds: float) -> list[object]:
    """Time one atlas from the two images in memory to its warped labels, with the scan's own preparation."""
    scan, library, backend = read_scan(scan_path(SCAN)), AtlasLibrary(library_path()), Backend.choose(threads=1)
    settings = Settings().with_values({"registration.method": method, "selection.method": "all"})
    job = make_job(library.subset(only=[ATLAS]), settings, backend)
    for _ in range(2):  # the first loads the kernels
        start = time.perf_counter()
        subject, candidates = align(standard_subject(Subject(scan), library, backend), job, Progress())
        (atlas,) = register(chosen_methods(job.settings).registration, subject, candidates, job, Progress())
        seconds = time.perf_counter() - start
    assert atlas.scan_to_atlas.displacement is not None
    field = resample_field(atlas.scan_to_atlas.displacement, subject.scan.grid, backend=backend)
    folds = int((field.jacobian_determinant()[subject.scan.voxels > 0] <= 0).sum())
    labels = library.table.decode(on_grid(atlas.labels, scan.grid, backend).voxels)
    return [method, f"{seconds:.2f}", f"{seconds / g_seconds:.3f}", *scores(labels), folds]


def print_threads() -> None:
    """Take the quickest of three runs each, in turn: on a shared machine, noise only ever adds time."""
    runs = [segment_cost(scan_path(SCAN), library_path(), "--threads", n) for n in (1, 2) * 3]
    (one, labels), (two, same) = (min(runs[first::2], key=lambda run: run[0].seconds) for first in (0, 1))
    print(
        f"\nOne thread {one.seconds:.1f} s, two threads {two.seconds:.1f} s and {two.peak_gb:.2f} GB: "
        f"{one.seconds / two.seconds:.2f} times as fast (target 1.7). Same labels: {np.array_equal(labels, same)}."
    )
    pair_seconds = min(_side_by_side_seconds() for _ in range(3))
    print(f"Two separate one-thread runs at once, the machine's limit: {2 * one.seconds / pair_seconds:.2f} times.")


def _side_by_side_seconds() -> float:
    """Two cores may share their arithmetic units and caches, and then no program gains a factor of two from them."""
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda _: segment_cost(scan_path(SCAN), library_path(), "--threads", 1), range(2))
        return statistics.mean(cost.seconds for cost, _ in runs)


def print_first_run(threads: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": f"{folder}/numba", "MULTIATLASSEG_CACHE": f"{folder}/cache"}
        first, second = (
            segment_cost(scan_path(SCAN), library_path(), "--threads", threads, environment=empty)[0] for _ in range(2)
        )
    print(f"\nWith every cache empty: {first.seconds - second.seconds:.0f} s longer than the next run (target 16).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *OTHERS], default=[*CASES, *OTHERS])
    parser.add_argument("--warm", action="store_true", help="the caches are warm, so run each case once, not twice")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        image, labels = (library_path() / kind / f"{ATLAS}.nii.gz" for kind in ("images", "labels"))
        warped = Path(folder, "warped.nii.gz")
        g_seconds = greedy_seconds(scan_path(SCAN), image, labels, warped, threads=args.threads)
        greedy_row = ["greedy", f"{g_seconds:.1f}", 1, *scores(read_label_map(warped).voxels), ""]
    print(f"G is {g_seconds:.1f} s with --threads {args.threads}.", flush=True)
    header = ["case", "seconds", "G", "peak GB", "target", "subcortical", "all"]
    print_table(header, case_rows([name for name in CASES if name in args.only], g_seconds, args))
    if "registration" in args.only:
        rows = [registration_row(method, g_seconds) for method in ("local-correlation", "local-affine-demons")]
        print_table([f"{ATLAS} to {SCAN}", "seconds", "G", "subcortical", "all", "folds"], [greedy_row, *rows])
    if "threads" in args.only:
        print_threads()
    if "first-run" in args.only:
        print_first_run(args.threads)
    if "help" in args.only:
        print(f"\n--help: {statistics.median(command_cost('--help').seconds for _ in range(5)):.2f} s (target 0.3).")


if __name__ == "__main__":
    main()
