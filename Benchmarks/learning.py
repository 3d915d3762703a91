"""What the learned corrector gains on the test scans, and what its training costs.

Training is timed as it finds the cache: point MULTIATLASSEG_CACHE at an empty folder for its whole cost.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import numpy as np

from Benchmarks.data import HIPPOCAMPUS, MICCAI, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan
from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.correction.learned.method import LearnedCorrection
from MultiAtlasSegLib.pipeline.labelling import label_subject, make_job
from MultiAtlasSegLib.pipeline.training import train_library

GROUPS = {MICCAI: ("subcortical", "all"), HIPPOCAMPUS: (HIPPOCAMPUS,)}


def measure(scan_id: str, dataset: str, job: Job) -> list[float]:
    """Return each group's Dice before and after the correction, then the CPU seconds of the labelling and of it."""
    scan, reference, start = read_scan(scan_path(scan_id, dataset)), truth(scan_id, dataset), time.process_time()
    plain = make_job(job.library, job.settings.with_values({"correction.method": "none"}), job.backend)
    before = label_subject(Subject(scan), plain, Progress())
    middle = time.process_time()
    learned = before.job.with_values({"correction.method": "learned"})
    method = learned.settings.options(LearnedCorrection)
    after = method.correct(before.subject, before.atlases, before.fused, learned, Progress())
    seconds = [middle - start, time.process_time() - middle]
    results = [
        job.library.table.decode(
            on_grid(LabelMap(fused.labels, before.subject.scan.grid), scan.grid, job.backend).voxels
        )
        for fused in (before.fused, after)
    ]
    return [group_dice(labels, reference, group) for group in GROUPS[dataset] for labels in results] + seconds


def report(dataset: str, scans: list[str], backend: Backend) -> None:
    library = AtlasLibrary(library_path(dataset))
    library.prepare(backend)
    job, start = make_job(library, Settings.recipe("best"), backend), time.process_time()
    train_library(job, Progress())
    print(f"\n{dataset}: training `best` on {len(library)} atlases took {time.process_time() - start:.0f} CPU seconds.")

    def rows() -> Iterator[list[object]]:
        measured = []
        for scan_id in scans:
            measured.append(measure(scan_id, dataset, job))
            if dataset == MICCAI:
                yield [scan_id, *measured[-1]]
        yield [f"mean of {len(scans)}", *(f"{value:.4f}" for value in np.mean(measured, axis=0))]

    columns = [f"{group}, {state}" for group in GROUPS[dataset] for state in ("fused", "corrected")]
    print_table(["scan", *columns, "CPU s to fuse", "CPU s to correct"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--scans", nargs="+", help="test scans' ids; default: all")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    for dataset in args.datasets:
        if scans := [name for name in args.scans or scan_ids(dataset) if name in scan_ids(dataset)]:
            report(dataset, scans, Backend.choose("auto", args.threads))


if __name__ == "__main__":
    main()
