"""The stages `measure` and `check`: from fused labels on the working grid to checked figures on the input's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.context import Finding, Job, Labelling, Subject
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.measures.soft_volumes import soft_volumes_mm3
from MultiAtlasSegLib.measures.tissues import log_tissue_volumes
from MultiAtlasSegLib.measures.volumes import Structure, measure_structures
from MultiAtlasSegLib.methods.registry import chosen_methods
from MultiAtlasSegLib.pipeline.probabilities import Probability, probabilities_of, probability_files
from MultiAtlasSegLib.pipeline.saved_atlases import log_registrations
from MultiAtlasSegLib.quality.check import check_quality, flagged


@dataclass(frozen=True, eq=False)
class Outcome:
    """A labelled scan, on its own grid. `labels` are the ids of `table`."""

    labels: LabelMap
    confidence: Scan
    table: LabelTable
    structures: tuple[Structure, ...]
    findings: tuple[Finding, ...]
    probabilities: Mapping[int, Probability]


def conclude(given: Subject, labellings: Sequence[Labelling], progress: Progress) -> Outcome:
    """Measure and check what `label_sides` made of a subject, which is `given` as it was read."""
    job = labellings[0].job
    outcome, *right = (_measured(given, labelling, progress) for labelling in labellings)
    if right:
        outcome = _both_sides(outcome, right[0], job)
    job.log.files |= {
        name: each.write for name, each in probability_files(outcome.probabilities, outcome.table).items()
    }
    findings = sorted([*job.log.findings, *outcome.findings], key=lambda finding: finding.severity != "fail")
    rows = tuple(flagged(row, findings) for row in outcome.structures)
    return replace(outcome, structures=rows, findings=tuple(findings))


def soft_volumes_of(labelling: Labelling, within: Scan | None = None) -> np.ndarray:
    """Return each code's soft volume in cubic millimetres, as runs and validations report it. `within` is a mask."""
    if labelling.soft_volumes:
        return labelling.soft_volumes(within)
    job, working = labelling.job, labelling.subject.scan.grid
    counted = None if within is None else resample_scan(within, working, backend=job.backend).voxels
    volumes = soft_volumes_mm3(labelling.fused, working, job.library.table.code_count, counted)
    correction = chosen_methods(job.settings).correction
    factors = correction.volume_factors(job) if correction else None
    return volumes if factors is None else volumes * factors


def _measured(given: Subject, labelling: Labelling, progress: Progress) -> Outcome:
    job, grid, working = labelling.job, given.scan.grid, labelling.subject.scan.grid
    backend, table = job.backend, job.library.table
    codes, lesion_mm3, within = labelling.codes_on(grid), None, None
    confidence = on_grid(Scan(labelling.fused.confidence, working), grid, backend, outside=1)
    confidence.voxels.clip(0, 1, out=confidence.voxels)
    if given.lesion is not None:
        lesion_mm3 = np.bincount(codes.voxels[given.lesion.voxels != 0], None, table.code_count) * grid.voxel_volume_mm3
    if given.mask or given.lesion:
        allowed = given.mask.voxels != 0 if given.mask else np.ones(grid.shape, bool)
        allowed &= given.lesion.voxels == 0 if given.lesion else True
        codes = codes.with_voxels(codes.voxels * allowed)
        confidence.voxels[~allowed] = 1
        within = Scan(allowed, grid)
    if tissues := labelling.whole.tissues:
        log_tissue_volumes(codes, on_grid(tissues, grid, backend), job)
    log_registrations(given.scan, labelling.atlases, job)
    soft_mm3 = soft_volumes_of(labelling, within)
    rows = measure_structures(codes, confidence, job, soft_mm3=soft_mm3, lesion_mm3=lesion_mm3)
    rows, findings = check_quality(given.scan, codes, labelling, rows, progress)
    reported = LabelTable(table.by_id(row.label) for row in rows)
    probabilities = probabilities_of(labelling, within or Scan(np.broadcast_to(np.float32(1), grid.shape), grid))
    labels = LabelMap(table.decode(codes.voxels), grid)
    return Outcome(labels, confidence, reported, tuple(rows), tuple(findings), probabilities)


def _both_sides(left: Outcome, right: Outcome, job: Job) -> Outcome:
    """Join two sides. The right one's ids grow by the next power of ten above the library's largest."""
    offset = 10 ** len(str(int(job.library.table.ids_by_code[-1])))
    left, right = _on_side(left, "Left", 0), _on_side(right, "Right", offset)
    is_right = (right.labels.voxels != 0) & (left.labels.voxels == 0)
    labels = left.labels.with_voxels(np.where(is_right, right.labels.voxels, left.labels.voxels))
    confidence = left.confidence.with_voxels(np.minimum(left.confidence.voxels, right.confidence.voxels))

    def recounted(row: Structure) -> Structure:  # the sides may touch
        voxels = int(np.count_nonzero(labels.voxels[is_right] == row.label))
        return replace(row, voxels=voxels, volume_mm3=voxels * labels.grid.voxel_volume_mm3)

    rows = (*left.structures, *map(recounted, right.structures))
    table, probabilities = LabelTable([*left.table, *right.table]), {**left.probabilities, **right.probabilities}
    return Outcome(labels, confidence, table, rows, left.findings + right.findings, probabilities)


def _on_side(outcome: Outcome, side: str, offset: int) -> Outcome:
    def moved(label: Label) -> Label:
        groups = tuple(f"{side} {group}" for group in label.groups)
        return replace(label, id=label.id + offset, name=f"{side} {label.name}", color=label.rgb, groups=groups)

    def located(finding: Finding) -> Finding:
        named = finding.labels or [label.id for label in outcome.table if finding.concerns(label.id)]
        message = f"on the {side.lower()}, {finding.message}"
        return replace(finding, message=message, labels=tuple(label + offset for label in named))

    table = LabelTable(map(moved, outcome.table))
    labels = outcome.labels.with_voxels(table.decode(outcome.table.encode(outcome.labels.voxels)))
    rows = tuple(replace(row, label=row.label + offset, name=f"{side} {row.name}") for row in outcome.structures)
    probabilities = {label + offset: each for label, each in outcome.probabilities.items()}
    return Outcome(labels, outcome.confidence, table, rows, tuple(map(located, outcome.findings)), probabilities)
