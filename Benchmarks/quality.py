"""The quality check on good and on spoilt scans of every library, and the expected Dice against the true one.

Registrations stay in the cache, so a second run, as after a change of thresholds, does not make them again. With
`--keep`, each case's outcome is stored too, and an interrupted run goes on; empty that folder when the code changes.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import ndimage

from Benchmarks.data import HIPPOCAMPUS, MICCAI, data_folder
from Benchmarks.quality_cases import GOOD, HALVES, LIBRARIES, WRONG_LIBRARY, WRONG_ORGAN, Case, cases, scans_of
from Benchmarks.spoilers import SPOILERS
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, InputError, Progress, Settings, read_scan, segment
from MultiAtlasSegLib.context import Labelling, Subject
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.labelling import label_sides, make_job
from MultiAtlasSegLib.pipeline.outcome import conclude
from MultiAtlasSegLib.quality import check

PARTS = ("cases", "lesions", "heads", "time")
ATLASES = {MICCAI: 15, HIPPOCAMPUS: 20, "heart": 11, "fetal": 6, "mouse": 7, "ashs": 11}
_LEAST_VOXELS, _STRUCTURE_FALL, _SCAN_FALL = 500, 0.2, 0.15
_UNHARMED_FALL, _LESION_FALL = 0.05, 0.02
_CHANGED = 0.02  # of the range of intensities
_LOCAL_FAULTS = ("cavity", "bleed", "mass")


@dataclass(frozen=True)
class Verdict:
    """What came of a case. The dictionaries are by label id, as text. A refused scan has no `dice`."""

    codes: list[str]
    voxels: dict[str, int]
    dice: dict[str, float]
    flagged: list[str]
    expected: dict[str, float]

    @property
    def mean_dice(self) -> float:
        return float(np.mean([self.dice.get(label, 0.0) for label in self.voxels] or [0.0]))


def labelled(scan: Scan, library: AtlasLibrary, backend: Backend, *, keep: bool) -> list[Labelling]:
    library.prepare(backend)
    job = replace(make_job(library, Settings(), backend), keeps_registrations=keep)
    return label_sides(Subject(scan), job, Progress())


def run(case: Case, backend: Backend) -> Verdict:
    specimen = case.specimen()
    counts = np.bincount(specimen.truth.ravel())
    voxels = {str(label): int(counts[label]) for label in np.flatnonzero(counts) if label}
    try:
        labellings = labelled(specimen.scan, case.atlases(ATLASES[case.library]), backend, keep=True)
        outcome = conclude(Subject(specimen.scan), labellings, Progress())
    except InputError:
        return Verdict(["refused"], voxels, {}, list(voxels), {})
    rows = outcome.structures
    return Verdict(
        list(dict.fromkeys(finding.code for finding in outcome.findings)),
        voxels,
        {str(label): dice for label, dice in dice_by_label(outcome.labels.voxels, specimen.truth).items()},
        [str(row.label) for row in rows if row.flag != "ok"],
        {str(row.label): row.expected_dice for row in rows if row.expected_dice is not None},
    )


def kept(case: Case, folder: Path | None, backend: Backend) -> Verdict:
    if folder and (path := folder / f"{case}.json").exists():
        return Verdict(**json.loads(path.read_text()))
    verdict = run(case, backend)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(verdict)))
    return verdict


def falls(case: Case, verdicts: Mapping[Case, Verdict]) -> dict[str, float]:
    """Return how far the Dice of each large structure lies below that of the clean run. One gone from both has none."""
    clean, own = verdicts[Case(case.library, case.scan)], verdicts[case]
    large = [label for label, voxels in clean.voxels.items() if voxels >= _LEAST_VOXELS]
    gone = [label for label in large if label not in own.dice and label not in own.voxels]
    return {label: clean.dice.get(label, 0) - own.dice.get(label, 0) for label in large if label not in gone}


def good_verdicts(library: str, verdicts: Mapping[Case, Verdict]) -> dict[str, Verdict]:
    return {case.scan: own for case, own in verdicts.items() if (case.library, case.fault) == (library, GOOD)}


def share(hits: list[bool]) -> str:
    return f"{sum(hits)} of {len(hits)}"


def detection(chosen: list[Case], verdicts: Mapping[Case, Verdict]) -> list[str]:
    harmed, unharmed, poor = [], [], []
    for case in chosen:
        own, goods = verdicts[case], good_verdicts(case.library, verdicts).values()
        for label, fall in falls(case, verdicts).items() if case.fault in SPOILERS else ():
            if fall >= _STRUCTURE_FALL:
                harmed.append(label in own.flagged)
            elif fall < _UNHARMED_FALL and case.fault in _LOCAL_FAULTS:
                unharmed.append(label in own.flagged)
        if own.mean_dice <= np.median([good.mean_dice for good in goods]) - _SCAN_FALL:
            poor.append(bool(own.codes))
    return [share(harmed), share(poor), share(unharmed)]


def expectation(library: str, scans: list[str], verdicts: Mapping[Case, Verdict]) -> list[object]:
    """Compare the expected Dice, and each structure's mean over the half's other good scans, with the true Dice."""
    triples, goods = [], good_verdicts(library, verdicts)
    for scan in scans:
        for label in goods[scan].voxels.keys() & goods[scan].expected.keys():
            others = [good.dice.get(label, 0) for name, good in goods.items() if name != scan and label in good.voxels]
            if others:
                triples.append((goods[scan].dice[label], goods[scan].expected[label], np.mean(others)))
    true, expected, mean = np.array(triples).T
    errors = [float(np.mean(expected - true)), float(np.abs(expected - true).mean())]
    return [library, len(true), *(float(np.corrcoef(true, guess)[0, 1]) for guess in (expected, mean)), *errors]


def report(chosen: list[Case], verdicts: Mapping[Case, Verdict]) -> None:
    libraries, columns = dict.fromkeys(case.library for case in chosen), ["harmed, flagged", "poor scans, not ok"]
    columns.append("unharmed by a lesion, flagged")
    good = {name: [case for case in chosen if (case.library, case.fault) == (name, GOOD)] for name in libraries}

    def library_row(name: str) -> list[str]:
        warned = [f"{case.scan}: {' '.join(verdicts[case].codes)}" for case in good[name] if verdicts[case].codes]
        own = [case for case in chosen if case.library == name]
        return [name, *detection(own, verdicts), f"{len(warned)} of {len(good[name])}", "; ".join(warned)]

    print_table(["library", *columns, "good scans, not ok", "which"], map(library_row, libraries))
    groups = {fault: [c for c in chosen if c.fault == fault] for fault in (*SPOILERS, WRONG_ORGAN, WRONG_LIBRARY)}
    print_table(["fault", *columns], ([f, *detection(own, verdicts)] for f, own in (groups | {"all": chosen}).items()))
    print_table(
        ["library", "structures", "r, expected Dice", "r, the structure's mean", "bias", "mean absolute error"],
        (expectation(name, [case.scan for case in good[name]], verdicts) for name in libraries),
    )


def beside_lesions(library: str, half: str) -> list[object]:
    """Give a cavity's and a bleed's mask. Return how the Dice of large structures beside it changes, outside it."""
    changes = []
    for case in (case for case in cases(library, half, 1) if case.fault in ("cavity", "bleed")):
        clean, spoilt, atlases = Case(library, case.scan).specimen(), case.specimen(), case.atlases(ATLASES[library])
        lesion = np.abs(spoilt.scan.voxels - clean.scan.voxels) > _CHANGED * np.ptp(clean.levels())
        lesion = ndimage.binary_fill_holes(ndimage.binary_closing(lesion) | lesion)
        plain = segment(clean.scan, atlases, threads=1)
        masked = segment(spoilt.scan, atlases, lesion=LabelMap(lesion, clean.scan.grid), threads=1)
        before, after = (dice_by_label(run.labels.voxels * ~lesion, clean.truth * ~lesion) for run in (plain, masked))
        outside = np.bincount((clean.truth * ~lesion).ravel(), minlength=int(clean.truth.max()) + 1)
        touching = np.unique(clean.truth[ndimage.binary_dilation(lesion, iterations=2)]).tolist()
        changes += [after[n] - before[n] for n in touching if n and outside[n] >= _LEAST_VOXELS]
    within = share([change >= -_LESION_FALL for change in changes])
    return [library, within, *(float(pick(changes)) if changes else "" for pick in (np.mean, np.min))]


def heads() -> Iterator[list[object]]:
    """Scans of other scanners and contrasts, without labels, against five MICCAI atlases."""
    paths = [*data_folder().glob("heads/*.mgz"), *data_folder().glob("contrasts/*.nii.gz")]
    for path in [*sorted(paths), data_folder() / MICCAI / "test/pd-like/1128.nii.gz"]:
        result = segment(read_scan(path), Case(MICCAI, "").atlases(5), threads=1)
        flagged = sum(row.flag != "ok" for row in result.structures)
        yield [path.name, result.status, " ".join(dict.fromkeys(each.code for each in result.findings)), flagged]


def added_time(library: str, backend: Backend) -> list[object]:
    """Return the CPU time of the checks of appearance, stripping and clipping, as a share of a warm run's."""
    case = Case(library, scans_of(library)[0])
    scan, atlases = case.specimen().scan, case.atlases(ATLASES[library])
    segment(scan, atlases, threads=1)
    start = time.process_time()
    labellings = labelled(scan, atlases, backend, keep=False)
    labelling_seconds = time.process_time() - start

    def concluding_seconds() -> float:
        start = time.process_time()
        conclude(Subject(scan), labellings, Progress())
        return time.process_time() - start

    with_checks = min(concluding_seconds() for _ in range(5))
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(check.Residuals, "of", return_value=None))
        for name in ("stripping_findings", "clipping_findings"):
            stack.enter_context(mock.patch.object(check, name, return_value=()))
        without = min(concluding_seconds() for _ in range(5))
    return [library, f"{(with_checks - without) / (labelling_seconds + without):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--draws", type=int, default=2, help="of each fault, for each library")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where the outcomes of the cases are stored")
    args = parser.parse_args()
    backend = Backend.choose("auto", 1)
    if "cases" in args.parts:
        chosen = [case for library in args.libraries for case in cases(library, args.half, args.draws)]
        report(chosen, {case: kept(case, args.keep, backend) for case in chosen})
    if "lesions" in args.parts:
        rows = (beside_lesions(library, args.half) for library in args.libraries)
        print_table(["library", f"beside a masked lesion, within {_LESION_FALL}", "mean change", "worst"], rows)
    if "heads" in args.parts:
        print_table(["scan", "status", "findings", "flagged structures"], heads())
    if "time" in args.parts:
        print_table(["library", "added time"], (added_time(library, backend) for library in args.libraries))


if __name__ == "__main__":
    main()
