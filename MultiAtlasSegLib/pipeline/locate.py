"""The stage `locate`: where the atlases' labelled region lies in the scan."""

import itertools

import numpy as np

from MultiAtlasSegLib.atlases.mirroring import REFLECTION, is_symmetric
from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import apply_matrix
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid

_STRUCTURE_MARGIN_MM = 10.0  # around where the affine alignments put the structures
_MIRROR_MISFIT = 2.0  # times the real atlases': a reflection that aligns worse shows anatomy that is not symmetric
_PREVIEW_VOXELS = 12_000  # a level with fewer says too little about the fit


def locate(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, list[Candidate]]:
    """Align every atlas affinely. Return the subject, cropped to the wanted structures, and the aligned atlases."""
    with job.log.timing("align"):
        candidates = _aligned(subject, job, progress.part(0, 1, "Aligning the atlases"))
        return _around_structures(subject, candidates, job) if job.structures else subject, candidates


def _aligned(subject: Subject, job: Job, progress: Progress) -> list[Candidate]:
    backend, sides = job.backend, (False, True) if job.mirrors and _can_mirror(job) else (False,)
    target = AffineTarget(Pyramid(subject.scan, backend), backend=backend)
    pyramid_level = int(np.clip(np.log2(subject.scan.grid.size / _PREVIEW_VOXELS) // 3, 0, 2))
    preview_mm = float(subject.scan.grid.spacing_mm.min()) * 2**pyramid_level

    def align(atlas_id: str) -> list[Candidate]:
        pyramid, found = Pyramid(job.atlases.load(atlas_id).image, backend), []
        for side in sides:
            moving = pyramid.moved(REFLECTION) if side else pyramid
            fit = target.register(moving, rotation=subject.rotation)
            found.append(Candidate(atlas_id, side, *fit, Pyramid(moving.near(preview_mm), backend), preview_mm))
        return found

    candidates = list(itertools.chain(*backend.map(align, job.library.ids, progress)))
    usual_misfit = np.median([1 - candidate.similarity for candidate in candidates if not candidate.mirrored])
    return [c for c in candidates if not c.mirrored or 1 - c.similarity <= _MIRROR_MISFIT * usual_misfit]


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
    return subject.cropped(box)
