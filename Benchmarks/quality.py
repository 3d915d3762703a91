"""The quality check on good and on spoilt scans, and the expected Dice against the true one.

`expected` validates the library first. That is timed as it finds the cache: point MULTIATLASSEG_CACHE at an empty
folder for its whole cost.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from Benchmarks.data import HIPPOCAMPUS, MICCAI, data_folder, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Result, Settings, read_scan, segment
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.study.validation import validate

PARTS = ("expected", "heads", "spoilt")
CEREBELLUM = (38, 39, 40, 41, 71, 72, 73)
VERDICT = ["status", "findings", "likeness", "agreement"]

Case = tuple[str, Scan, dict[str, object], np.ndarray | None]  # a name, the scan, changed settings and true labels


def verdict(result: Result) -> list[object]:
    measures = result.record["details"]["quality"]
    found = ", ".join(dict.fromkeys(finding.code for finding in result.findings))
    return [result.status, found, *(measures.get(name, "") for name in VERDICT[2:])]


def expected(dataset: str, scans: list[str], threads: int) -> None:
    """Compare the expected Dice with the true one, beside each structure's mean in the validation."""
    library, start = AtlasLibrary(library_path(dataset)), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        trials = validate(library, folder, recipes=[Settings()], threads=threads)
    seconds = time.process_time() - start
    print(f"\n{dataset}: validating `default` on {len(library)} atlases took {seconds:.0f} CPU seconds.")
    scores = [score for trial in trials for score in trial.scores if score.reference_volume_mm3 > 0]
    means = {label: np.mean([s.dice for s in scores if s.label == label]) for label in {s.label for s in scores}}
    triples, verdicts = [], []
    for name in scans:
        result, reference = segment(scan_path(name, dataset), library, threads=threads), truth(name, dataset)
        dice, present = dice_by_label(result.labels.voxels, reference), set(np.unique(reference).tolist())
        rows = [row for row in result.structures if row.label in present and row.expected_dice is not None]
        triples += [(dice[row.label], row.expected_dice, means[row.label]) for row in rows]
        verdicts.append([name, *verdict(result)])
    if dataset == MICCAI:
        print_table(["good scan", *VERDICT], verdicts)
    else:
        print_table(["status", "good scans"], Counter(row[1] for row in verdicts).items())
    true, *guesses = np.array(triples).T
    print_table(
        [f"predictor, {len(true)} structures", "correlation with true Dice", "mean absolute error"],
        (
            [name, float(np.corrcoef(true, guess)[0, 1]), float(np.abs(true - guess).mean())]
            for name, guess in zip(("expected Dice", "the structure's mean in the validation"), guesses, strict=True)
        ),
    )


def heads() -> Iterator[Case]:
    """Good scans of other scanners and contrasts."""
    paths = [*data_folder().glob("heads/*.mgz"), *data_folder().glob("contrasts/*.nii.gz")]
    for path in [*sorted(paths), data_folder() / MICCAI / "test/pd-like/1128.nii.gz"]:
        yield f"{path.parent.name}/{path.name}", read_scan(path), {}, None


def spoilt(scan_id: str) -> Iterator[Case]:
    """Inputs that must get right labels or fail."""
    scan, labels = read_scan(scan_path(scan_id)), truth(scan_id)
    brain = scan.voxels > 0
    yield "as it is", scan, {}, labels
    yield "noise", scan.with_voxels(np.random.default_rng(0).random(scan.grid.shape)), {}, None
    for name in scan_ids(HIPPOCAMPUS)[:3]:
        yield f"the crop {name}", read_scan(scan_path(name, HIPPOCAMPUS)), {}, None
    upside_down = Grid(scan.grid.shape, np.diag([-1.0, 1, -1, 1]) @ scan.grid.index2world)
    yield "header upside down", Scan(scan.voxels, upside_down), {}, labels
    for signed_distance_mm in (4, 10):
        kept = ndimage.binary_erosion(ndimage.binary_closing(brain, iterations=2), iterations=signed_distance_mm)
        yield f"stripped {signed_distance_mm} mm too deep", scan.with_voxels(scan.voxels * kept), {}, labels
    yield "cerebellum stripped away", scan.with_voxels(scan.voxels * ~np.isin(labels, CEREBELLUM)), {}, labels
    bitten, box = scan.voxels.copy(), bounding_box(brain) or ()
    bitten[tuple(slice(0, (part.start + part.stop) // 2) for part in box[:2])] = 0
    yield "a quarter stripped away", scan.with_voxels(bitten), {}, labels
    head = read_scan(data_folder() / "heads/IBSR_01.mgz")
    yield "skull left on IBSR_01", head, {"preparation.skull_stripping": "never"}, None
    other = read_scan(data_folder() / MICCAI / "test/pd-like/1003.nii.gz")
    yield "PD-like 1003, not bridged", other, {"contrast.match": "never"}, truth("1003")


def judge(cases: Iterator[Case], atlas_count: int, threads: int) -> None:
    library = AtlasLibrary(library_path())
    library = library.subset(only=library.ids[:atlas_count])

    def row(name: str, scan: Scan, values: dict[str, object], reference: np.ndarray | None) -> list[object]:
        settings = Settings().with_values({"selection.count": atlas_count, **values})
        result = segment(scan, library, settings=settings, threads=threads)
        return [name, "" if reference is None else group_dice(result.labels.voxels, reference, "all"), *verdict(result)]

    print_table([f"input, {len(library)} atlases", "Dice, all", *VERDICT], (row(*case) for case in cases))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--datasets", nargs="+", choices=(MICCAI, HIPPOCAMPUS), default=(MICCAI, HIPPOCAMPUS))
    parser.add_argument("--scans", nargs="+", help="test scans' ids; default: all. The first MICCAI one is spoilt")
    parser.add_argument("--atlases", type=int, default=15, help="how many are used for the heads and spoilt scans")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    scans = {
        dataset: [name for name in args.scans or scan_ids(dataset) if name in scan_ids(dataset)]
        for dataset in (MICCAI, HIPPOCAMPUS)
    }
    for dataset in args.datasets if "expected" in args.parts else ():
        if scans[dataset]:
            expected(dataset, scans[dataset], args.threads)
    if "heads" in args.parts:
        judge(heads(), args.atlases, args.threads)
    if "spoilt" in args.parts and scans[MICCAI]:
        judge(spoilt(scans[MICCAI][0]), args.atlases, args.threads)


if __name__ == "__main__":
    main()
