"""The quality check, which ends every run. docs/validation.md lists its findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.context import Finding, Labelling
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.measures.volumes import Structure
from MultiAtlasSegLib.quality.agreement import (
    agreement_findings,
    dispute_findings,
    odd_atlas_findings,
    structure_agreement,
)
from MultiAtlasSegLib.quality.alignment import alignment_findings
from MultiAtlasSegLib.quality.coverage import Coverage, coverage_findings, cut_off, cut_off_findings, face_areas_mm2
from MultiAtlasSegLib.quality.evidence import known_mean, labelled_points
from MultiAtlasSegLib.quality.expected_dice import stored_dice_model, structure_signs
from MultiAtlasSegLib.quality.folds import fold_findings
from MultiAtlasSegLib.quality.volumes import large_enough, proportion_findings, volume_findings

_ATLASES_CHECKED = 3  # the best-fitting atlases, against which the alignment and the coverage are judged


def check_quality(
    scan: Scan, labels: LabelMap, labelling: Labelling, rows: list[Structure], progress: Progress
) -> tuple[list[Structure], list[Finding]]:
    """Return the structures with their expected Dice, and the findings. `labels` are codes, on `scan`."""
    job, atlases, table = labelling.job, labelling.atlases, labelling.job.library.table
    whole, working = labelling.whole.scan, LabelMap(labelling.codes, labelling.subject.scan.grid)
    measures = {"fit": float(np.median([atlas.similarity for atlas in atlases]))}

    aligned, coverages = [], []
    for warped in sorted(atlases, key=lambda atlas: -atlas.similarity)[:_ATLASES_CHECKED]:
        atlas = job.atlases.load(warped.id, is_mirrored=warped.mirrored)
        affine = warped.scan_to_atlas.affine
        aligned.append((atlas.image, affine))
        coverages.append(Coverage.of(atlas.labels, affine, [scan.grid, whole.grid], table.code_count))
    findings = list(coverage_findings(coverages, measures))
    findings += alignment_findings(whole, aligned, job, measures, progress)

    volumes_mm3, wanted = np.zeros(table.code_count), np.zeros(table.code_count, bool)
    for row in rows:
        volumes_mm3[table.code(row.label)], wanted[table.code(row.label)] = row.volume_mm3, True
    faces_mm2 = np.maximum(face_areas_mm2(labels, table.code_count), face_areas_mm2(working, table.code_count))
    cut = wanted & cut_off(volumes_mm3, faces_mm2, known_mean(np.array([c.by_code for c in coverages]), 0))
    library_mm3 = np.array([job.library.summary(name).volumes_mm3 for name in job.library.ids])
    cut &= (volumes_mm3 > 0) | (np.median(library_mm3, axis=0) > 0)  # one that few atlases have is not missed
    judged = wanted & ~cut & large_enough(library_mm3, working.grid.voxel_volume_mm3)
    agreement = structure_agreement(labelling.fused.labels, atlases, table.code_count)
    by_atlas = known_mean(agreement[:, judged], axis=1)

    if not volumes_mm3.any():
        findings.append(Finding("fail", "empty", "no structure was found. Check that the scan covers them."))
    findings += agreement_findings(by_atlas, measures)
    findings += fold_findings(atlases, labelled_points(working)[0], measures)
    if not job.structures:  # among a few, one that is truly enlarged would be a large part
        findings += proportion_findings(volumes_mm3, library_mm3, judged, measures)
    details = [
        *odd_atlas_findings(atlases, by_atlas),
        *cut_off_findings(cut, table),
        *volume_findings(volumes_mm3, library_mm3, judged, table),
        *dispute_findings(known_mean(agreement, axis=0), judged, table),
    ]
    if not any(finding.severity == "fail" for finding in findings):  # or they would only restate the failure
        findings += details
    job.log.details["quality"] = {name: round(value, 4) for name, value in measures.items()}
    return _with_expected_dice(rows, labelling, agreement, cut), findings


def _with_expected_dice(
    rows: list[Structure], labelling: Labelling, agreement: np.ndarray, cut: np.ndarray
) -> list[Structure]:
    """A validation says nothing of a structure that is cut off."""
    model, table = stored_dice_model(labelling.job), labelling.job.library.table
    if model is None:
        return rows
    expected = model.predict(structure_signs(labelling, agreement))

    def dice_of(row: Structure) -> float | None:
        code = table.code(row.label)
        if cut[code] or np.isnan(model.mean_dice[code]):
            return None
        return round(float(np.nan_to_num(expected[code])), 3) if row.voxels else 0.0

    return [replace(row, expected_dice=dice_of(row)) for row in rows]


def flagged(row: Structure, findings: Sequence[Finding]) -> Structure:
    """Return a row with its flag. A failure of the whole run concerns every structure, a warning those it names."""
    if any(f.severity == "fail" and (row.label in f.labels or not f.labels) for f in findings):
        return replace(row, flag="fail", expected_dice=None)
    return replace(row, flag="warn" if any(row.label in finding.labels for finding in findings) else "ok")
