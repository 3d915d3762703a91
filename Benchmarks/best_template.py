"""The recipe best-template on the anterior cingulate, beside every single atlas from the same registrations."""

from __future__ import annotations

import argparse

import numpy as np

from Benchmarks.data import library_path, scan_ids, scan_path, truth
from Benchmarks.stages import ids_on, recipe_job
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, read_scan
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.statistics import paired_test
from MultiAtlasSegLib.methods.fusion.vote import vote
from MultiAtlasSegLib.pipeline.labelling import label_subject

ANTERIOR_CINGULATE = (100, 101)


def overlap_ratios(library: AtlasLibrary, scan_id: str) -> list[float]:
    """Intersection over union, as the mean of both sides: of best-template, of the vote, then of each atlas."""
    scan, reference = read_scan(scan_path(scan_id)), truth(scan_id)
    labelling = label_subject(Subject(scan), recipe_job(library, "best-template", ANTERIOR_CINGULATE), Progress())
    voted = vote(labelling.subject.scan, labelling.atlases, backend=labelling.job.backend)
    sides, ratios = {side: reference == side for side in ANTERIOR_CINGULATE}, []
    for codes in (labelling.codes, voted.labels, *(atlas.labels.voxels for atlas in labelling.atlases)):
        labels = ids_on(scan.grid, codes, labelling).voxels
        pairs = [(labels == side, true) for side, true in sides.items()]
        ratios.append(float(np.mean([np.count_nonzero(a & b) / np.count_nonzero(a | b) for a, b in pairs])))
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", help="test scans; all by default")
    library = AtlasLibrary(library_path())
    ratios = np.array([overlap_ratios(library, scan_id) for scan_id in parser.parse_args().scans or scan_ids()])
    chosen, voted, singles = ratios[:, 0], ratios[:, 1], ratios[:, 2:]
    best, worst = singles.mean(axis=0).argmax(), singles.mean(axis=0).argmin()
    rows: list[list[object]] = [["best-template", float(chosen.mean()), "", "", ""]]
    for name, other in {
        "mean single atlas": singles.mean(axis=1),
        f"best single atlas, {library.ids[best]}": singles[:, best],
        f"worst single atlas, {library.ids[worst]}": singles[:, worst],
        "majority vote": voted,
    }.items():
        test = paired_test(chosen, other)
        interval = f"{test.interval[0]:.3f} to {test.interval[1]:.3f}"
        rows.append([name, float(other.mean()), test.mean_difference, interval, f"{test.t_test_p:.2g}"])
    rows.append(["the paper's: best template; single atlases", "0.547; 0.427 to 0.527", "", "", "0.0024"])
    print_table(["anterior cingulate", "overlap ratio", "best-template less this", "95% interval", "paired t, p"], rows)


if __name__ == "__main__":
    main()
