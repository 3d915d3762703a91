"""The recipe autoseg on the MICCAI test scans, and other selections from the same registrations."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from Benchmarks.data import group, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.stages import recipe_job
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, read_scan
from MultiAtlasSegLib.context import Labelling, Subject
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.scores import score_labels
from MultiAtlasSegLib.pipeline.labelling import label_subject

RECIPE = "autoseg: w1 = 0.8, w2 = 0.2"
VARIANTS: dict[str, dict[str, object]] = {
    "w1 = 0.2, w2 = 0.8": {"graph.intensity_weight": 0.2},
    "no selection, majority vote": {"selection.method": "all", "fusion.method": "majority"},
}
COLUMNS = ["subcortical Dice", "mean surface distance, mm", "Hausdorff, mm", "all Dice", "atlases fused"]


def figures(labelling: Labelling, reference: LabelMap) -> list[float]:
    labels = reference.with_voxels(labelling.job.library.table.decode(labelling.codes_on(reference.grid).voxels))
    scores = score_labels(labels, reference, ids=[ids[0] for ids in group("subcortical")])
    return [
        group_dice(labels.voxels, reference.voxels, "subcortical"),
        float(np.mean([score.mad_mm for score in scores])),
        float(np.mean([score.hausdorff_mm for score in scores])),
        group_dice(labels.voxels, reference.voxels, "all"),
        len(labelling.atlases),
    ]


def scan_rows(scans: Sequence[str], collected: dict[str, list[list[float]]]) -> Iterator[list[object]]:
    library = AtlasLibrary(library_path())
    for scan_id in scans:
        start, scan = time.process_time(), read_scan(scan_path(scan_id))
        job = replace(recipe_job(library, "autoseg"), keeps_registrations=True)
        labelling = label_subject(Subject(scan), job, Progress())
        seconds, reference = time.process_time() - start, LabelMap(truth(scan_id), scan.grid)
        sizes = sorted((len(cluster["members"]) for cluster in job.log.details["graph"]["clusters"]), reverse=True)
        collected[RECIPE].append(figures(labelling, reference))
        for name, values in VARIANTS.items():
            varied = labelling.job.with_values(values)
            collected[name].append(figures(label_subject(labelling.subject, varied, Progress()), reference))
        yield [scan_id, *collected[RECIPE][-1], " ".join(map(str, sizes)), round(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", help="test scans; all by default. The first may have to fill the cache")
    collected: dict[str, list[list[float]]] = {name: [] for name in (RECIPE, *VARIANTS)}
    rows = scan_rows(parser.parse_args().scans or scan_ids(), collected)
    print_table(["scan", *COLUMNS, "cluster sizes", "CPU s"], rows)
    means = [[name, *np.mean(values, axis=0).tolist()] for name, values in collected.items()]
    print_table(["mean", *COLUMNS], [*means, ["the paper's, on 20 scans", "0.817", "0.57", "5.68", "", ""]])


if __name__ == "__main__":
    main()
