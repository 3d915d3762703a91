"""Affine alignment of every atlas, the box around the wanted structures, and ranked selection."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import apply_matrix
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.pipeline.job import Job, Subject
from MultiAtlasSegLib.pipeline.stages.working_grid import cropped_subject
from MultiAtlasSegLib.registration.affine import AffineTarget
from MultiAtlasSegLib.registration.local_correlation import CorrelationTarget
from MultiAtlasSegLib.registration.pyramid import Pyramid
from MultiAtlasSegLib.selection.mirroring import REFLECTION, is_symmetric, mirrored
from MultiAtlasSegLib.selection.ranking import most_similar

_STRUCTURE_MARGIN_MM = 10.0  # around where the affine alignments put the structures
_SHORTLIST = 3  # times `selection.count` go on from the affine alignment to the deformable ranking
_MIRROR_MISFIT = 2.0  # times the real atlases': a reflection that aligns worse shows anatomy that is not symmetric
_RANKING_ITERATIONS = (10,)
_RANKING_VOXELS = 12_000  # a level with fewer says too little about the fit


@dataclass(frozen=True, eq=False)
class Candidate:
    """An atlas with its affine `scan_to_atlas`."""

    id: str
    mirrored: bool
    scan_to_atlas: Transform
    similarity: float

    def load(self, job: Job) -> Atlas:
        atlas = job.load_atlas(self.id)
        return mirrored(atlas, job.library.table) if self.mirrored else atlas


def align_atlases(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, list[Candidate]]:
    """Return the subject, cropped to the wanted structures, and the atlases worth a full registration."""
    selection, backend = job.settings.selection, job.backend
    ranked = selection.method == "ranked"
    sides = (False, True) if ranked and selection.mirror and _can_mirror(job) else (False,)
    target = AffineTarget(Pyramid(subject.scan, backend), backend=backend)
    previews: dict[tuple[str, bool], Pyramid] = {}
    halvings = int(np.clip(np.log2(subject.scan.grid.size / _RANKING_VOXELS) // 3, 0, 2))
    preview_mm = float(subject.scan.grid.spacing_mm.min()) * 2**halvings

    def align(atlas_id: str) -> list[Candidate]:
        pyramid, found = Pyramid(job.load_atlas(atlas_id).image, backend), []
        for side in sides:
            moving = pyramid.moved(REFLECTION) if side else pyramid
            found.append(Candidate(atlas_id, side, *target.register(moving, rotation=subject.rotation)))
            previews[atlas_id, side] = Pyramid(moving.near(preview_mm), backend)
        return found

    candidates = list(itertools.chain(*backend.map(align, job.library.ids, progress.part(0, 0.6))))
    usual_misfit = np.median([1 - candidate.similarity for candidate in candidates if not candidate.mirrored])
    candidates = [c for c in candidates if not c.mirrored or 1 - c.similarity <= _MIRROR_MISFIT * usual_misfit]
    if job.structures:
        subject = _around_structures(subject, candidates, job)
    if ranked and len(candidates) > selection.count:
        scan = Pyramid(Pyramid(subject.scan, backend).level(halvings), backend)
        judge = CorrelationTarget(scan, iterations=_RANKING_ITERATIONS, backend=backend)

        def rate(candidate: Candidate) -> Candidate:
            preview = previews[candidate.id, candidate.mirrored]
            return replace(candidate, similarity=judge.register(preview, candidate.scan_to_atlas, progress)[1])

        shortlist = most_similar(candidates, max(_SHORTLIST * selection.count, 30))
        candidates = most_similar(backend.map(rate, shortlist, progress.part(0.6, 1)), selection.count)
    return subject, candidates


def _can_mirror(job: Job) -> bool:
    for atlas_id in job.library.ids:
        summary = job.library.summary(atlas_id)
        codes = [int(code) for code in np.flatnonzero(summary.volumes_mm3) if code]
        volumes = {code: float(summary.volumes_mm3[code]) for code in codes}
        spans = {code: (summary.boxes_mm[code, 0, 0], summary.boxes_mm[code, 1, 0]) for code in codes}
        if is_symmetric(job.library.table, volumes, spans):
            return True
    return False


def _around_structures(subject: Subject, candidates: list[Candidate], job: Job) -> Subject:
    table, extents = job.library.table, []
    for candidate in candidates:
        codes = table.mirror_codes()[list(job.structures)] if candidate.mirrored else list(job.structures)
        boxes = job.library.summary(candidate.id).boxes_mm[codes]
        corners = [corner for box in boxes if np.isfinite(box).all() for corner in itertools.product(*box.T)]
        if corners:
            to_scan = np.linalg.inv(candidate.scan_to_atlas.affine) @ (REFLECTION if candidate.mirrored else np.eye(4))
            indices = subject.scan.grid.to_index(apply_matrix(to_scan, corners))
            extents.append((indices.min(axis=0), indices.max(axis=0)))
    names = ", ".join(table.by_code(code).name for code in job.structures)
    if not extents:
        raise InputError(f"no atlas in use has {names}. Choose other structures or atlases.")
    # Quartiles, so that one atlas that aligned badly cannot stretch the box.
    low, high = np.percentile([e[0] for e in extents], 25, axis=0), np.percentile([e[1] for e in extents], 75, axis=0)
    box = subject.scan.grid.box_around(subject.scan.grid.to_world([low, high]), margin_mm=_STRUCTURE_MARGIN_MM)
    if box is None or min(part.stop - part.start for part in box) < 2:
        raise InputError(f"the scan does not cover {names}. Choose structures inside it.")
    return cropped_subject(subject, box)
