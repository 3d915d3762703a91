"""The quality check, which ends every run. docs/validation.md lists its findings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.context import Finding, Labelling
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.measures.volumes import Structure, library_volumes_mm3
from MultiAtlasSegLib.quality.agreement import agreement_findings, dispute_findings, tracers_agreement
from MultiAtlasSegLib.quality.alignment import alignment_findings
from MultiAtlasSegLib.quality.appearance import appearance_findings, noise_findings
from MultiAtlasSegLib.quality.clipping import clipping_findings
from MultiAtlasSegLib.quality.coverage import Coverage, coverage_findings, cut_off, cut_off_findings, meets_faces
from MultiAtlasSegLib.quality.evidence import AlignedAtlas, known_mean, labelled_points, place
from MultiAtlasSegLib.quality.expansion import expansion_findings
from MultiAtlasSegLib.quality.expected_dice import expected_dice
from MultiAtlasSegLib.quality.folds import fold_findings
from MultiAtlasSegLib.quality.odd_atlases import odd_atlas_findings
from MultiAtlasSegLib.quality.residuals import Residuals
from MultiAtlasSegLib.quality.stripping import stripping_findings
from MultiAtlasSegLib.quality.volumes import (
    large_enough,
    larger_half,
    mask_findings,
    much_left_out,
    proportion_findings,
    volume_findings,
    volume_spreads,
)

_ATLASES_CHECKED = 3  # the best-fitting atlases, against which the alignment, coverage and stripping are judged
# The atlases agree over a hole, so their votes predict nothing where the scan is not like them.
_WITHOUT_EXPECTED_DICE = ("darker", "brighter", "expanded", "noisy", "clipped", "over-stripped", "cut-off", "masked")


def check_quality(
    scan: Scan, labels: LabelMap, labelling: Labelling, rows: list[Structure], progress: Progress
) -> tuple[list[Structure], list[Finding]]:
    """Return the structures with their expected Dice, and the findings. `labels` are codes, on `scan`."""
    check = _Check(scan, labels, labelling, rows, progress)
    findings = [*check.causes(), *check.whole()]
    if not any(finding.severity == "fail" for finding in findings):  # or the rest would only restate the failure
        findings += check.details(findings)
    dice, source = expected_dice(labelling, check.agreement)
    measures = {name: round(value, 4) for name, value in check.measures.items()}
    labelling.job.log.details["quality"] = measures | {"expected_dice_source": source}
    if dice is not None:
        rows = [replace(row, expected_dice=check.applicable(dice, row)) for row in rows]
    return rows, [check.placed(finding) for finding in findings]


def flagged(row: Structure, findings: Sequence[Finding]) -> Structure:
    """Return a row with the flag of the worst finding that concerns it, and no expected Dice where that is void."""
    own = [finding for finding in findings if finding.concerns(row.label)]
    if any(finding.severity == "fail" for finding in own):
        return replace(row, flag="fail", expected_dice=None)
    is_void = any(finding.code in _WITHOUT_EXPECTED_DICE for finding in own)
    return replace(row, flag="warn" if own else "ok", expected_dice=None if is_void else row.expected_dice)


class _Check:
    """What the checks of one labelling share. Arrays are indexed by code.

    Volumes are judged as they were found, before the user's mask or lesion took from them. Structures that are
    `sized` have enough voxels for that; the other checks also take those that are `judged` for want of larger ones.
    """

    def __init__(
        self, scan: Scan, labels: LabelMap, labelling: Labelling, rows: Sequence[Structure], progress: Progress
    ) -> None:
        job, atlases, count = labelling.job, labelling.atlases, labelling.job.library.table.code_count
        self.scan, self.labels, self.labelling, self.progress = scan, labels, labelling, progress
        self.job, self.table = job, job.library.table
        self.working = LabelMap(labelling.codes, labelling.subject.scan.grid)
        self.points, self.point_codes = labelled_points(self.working)
        self.measures = {"fit": float(np.median([atlas.similarity for atlas in atlases]))}

        self.kept_mm3, self.wanted = np.zeros(count), np.zeros(count, bool)
        for row in rows:
            code = self.table.code(row.label)
            self.kept_mm3[code], self.wanted[code] = row.volume_mm3 + (row.lesion_mm3 or 0), True
        self.volumes_mm3, self.library_mm3 = self.kept_mm3, library_volumes_mm3(job)
        if labelling.subject.mask_is_given:
            counts = np.bincount(self.working.voxels.ravel(), minlength=count)
            self.volumes_mm3 = counts * self.working.grid.voxel_volume_mm3 * self.wanted

        usual_mm3, self.aligned, cut_in_atlases = np.median(self.library_mm3, axis=0), [], []
        for warped in sorted(atlases, key=lambda atlas: -atlas.similarity)[:_ATLASES_CHECKED]:
            atlas, grids = job.atlases.load(warped.id, is_mirrored=warped.mirrored), [scan.grid, self.whole_scan.grid]
            self.aligned.append(AlignedAtlas.of(atlas.image, atlas.labels, warped.scan_to_atlas.affine, grids))
            cut_in_atlases.append(meets_faces(atlas.labels, usual_mm3))
        self.coverages = [Coverage.of(atlas, count) for atlas in self.aligned]
        touching = meets_faces(labels, self.volumes_mm3) | meets_faces(self.working, self.volumes_mm3)
        touching &= np.mean(cut_in_atlases, axis=0) < 0.5
        coverage = known_mean(np.array([each.by_code for each in self.coverages]), axis=0)
        self.cut = self.wanted & cut_off(touching, coverage, volume_spreads(self.library_mm3))
        self.cut &= (self.volumes_mm3 > 0) | (usual_mm3 > 0)  # one that few atlases have is not missed
        # A small subject has finer voxels, which do not make an atlas's speck any larger.
        voxel_mm3 = max(self.working.grid.voxel_volume_mm3, atlas.labels.grid.voxel_volume_mm3)
        self.sized = self.wanted & ~self.cut & large_enough(self.library_mm3, voxel_mm3)
        self.judged = self.sized | self.wanted & ~self.cut & larger_half(self.library_mm3)
        self.agreement = tracers_agreement(labelling)
        self.by_atlas = known_mean(self.agreement[:, self.judged], axis=1)
        self.overlap = job.library.anatomy(job.backend, progress).overlap

    @property
    def whole_scan(self) -> Scan:
        return self.labelling.whole.scan

    def causes(self) -> Iterator[Finding]:
        """Faults of the input that may explain a failure, and so are told even then."""
        yield from clipping_findings(self.scan, self.labels.voxels, self.job.library, self.measures)

    def whole(self) -> Iterator[Finding]:
        """Judge the result as a whole."""
        job, measures = self.job, self.measures
        placement = list(coverage_findings(self.coverages, measures))
        if self.labelling.whole.region is None:  # else locating has judged the match, within the region alone
            placement += alignment_findings(self.whole_scan, self.aligned, job, measures, self.progress)
        yield from placement
        if not any(finding.severity == "fail" for finding in placement):  # the atlases show where anatomy should be
            subject = self.labelling.whole
            yield from stripping_findings(subject, self.working, self.aligned, self.judged, self.wanted, job)
        if not self.volumes_mm3.any():
            yield Finding("fail", "empty", "no structure was found. Check that the scan, and any mask, cover them.")
        yield from agreement_findings(self.by_atlas, self.overlap, measures)
        yield from fold_findings(self.labelling.atlases, self.points, measures)
        if not job.structures:  # among a few, one that is truly enlarged would be a large part
            yield from proportion_findings(self.volumes_mm3, self.library_mm3, self.sized, measures)

    def details(self, earlier: Sequence[Finding]) -> list[Finding]:
        """Judge single structures and atlases."""
        job, labelling, table, judged = self.job, self.labelling, self.table, self.judged
        found = list(cut_off_findings(self.cut, table))
        subject, codes, atlases = labelling.subject, labelling.fused.labels, labelling.atlases
        residuals = Residuals.of(subject, codes, atlases, job.backend)
        if residuals and not any(finding.code == "clipped" for finding in earlier):
            found += noise_findings(residuals, self.measures, is_synthesised=bool(job.atlases.synthesised))
            found += appearance_findings(residuals, judged, self.wanted, table, job.backend)
        return [
            *found,
            *expansion_findings(subject, codes, atlases, self.library_mm3, self.wanted, table, job.backend),
            *mask_findings(self.kept_mm3, self.volumes_mm3, judged, table),
            *volume_findings(self.volumes_mm3, self.library_mm3, self.sized, table),
            *dispute_findings(known_mean(self.agreement, axis=0), self.overlap, judged, table),
            *odd_atlas_findings(atlases, self.by_atlas, job, self.progress),
        ]

    def applicable(self, dice: np.ndarray, row: Structure) -> float | None:
        """Return a row's expected Dice. That is of the whole structure, not of what a mask or a lesion leaves of it."""
        code = self.table.code(row.label)
        is_void = np.isnan(dice[code]) or much_left_out(row.volume_mm3, self.volumes_mm3[code])
        return None if is_void else round(float(dice[code]), 3)

    def placed(self, finding: Finding) -> Finding:
        """Give a finding without a place that of its first structure, as found or as the atlases have it."""
        if finding.place_mm or not finding.labels:
            return finding
        code, atlas = self.table.code(finding.labels[0]), self.aligned[0]
        found, expected = self.points[self.point_codes == code], atlas.points[(atlas.codes == code) & atlas.is_covered]
        return replace(finding, place_mm=place(found if len(found) else expected))
