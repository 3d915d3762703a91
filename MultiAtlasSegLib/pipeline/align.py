"""The first half of the stage `register`: the affine alignment of every atlas."""

import itertools

import numpy as np

from MultiAtlasSegLib.atlases.mirroring import REFLECTION, all_sides_pair_up
from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import apply_matrix
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.histograms import equalized
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.preprocessing.region.starts import region_starts

_STRUCTURE_MARGIN_VOXELS = 10  # around where the affine alignments put the structures
_MIRROR_MISFIT = 2.0  # times the real atlases': a reflection that aligns worse shows anatomy that is not symmetric
_PREVIEW_VOXELS = 12_000  # a level with fewer says too little about the fit


def align(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, list[Candidate]]:
    """Align every atlas affinely. Return the subject, cropped to the wanted structures, and the aligned atlases."""
    with job.log.timing("align"):
        candidates = _aligned(subject, job, progress.part(0, 1, "Aligning the atlases"))
        return _around_structures(subject, candidates, job) if job.structures else subject, candidates


def _aligned(subject: Subject, job: Job, progress: Progress) -> list[Candidate]:
    backend, region, extents = job.backend, subject.region, job.library.extents()
    sides = (False, True) if job.mirrors and _can_mirror(job, progress) else (subject.is_mirrored,)
    second = job.second_channel(subject)

    def pyramid(image: Scan) -> Pyramid:
        return Pyramid(equalized(image, backend) if region else image, backend)

    target = AffineTarget(
        pyramid(subject.scan),
        second=pyramid(second) if second else None,
        region=region.mask if region else None,
        backend=backend,
    )
    pyramid_level = int(np.clip(np.log2(subject.scan.grid.size / _PREVIEW_VOXELS) // 3, 0, 2))
    preview_mm = float(subject.scan.grid.spacing_mm.min()) * 2**pyramid_level

    def align_one(atlas_id: str) -> list[Candidate]:
        atlas, found = job.atlases.load(atlas_id), []
        compared = [pyramid(image) for image in (atlas.image, second and atlas.second_channel) if image]
        rotation = subject.rotation * subject.scale_to(extents[atlas_id].size_mm)
        for side in sides:
            hand = REFLECTION if side else np.eye(4)
            moving, *more = (each.moved(hand) if side else each for each in compared)
            guesses = region_starts(subject, extents[atlas_id], moving.scan.grid, hand) if region else []
            fit = target.register(moving, second=next(iter(more), None), rotation=rotation, starts=guesses)
            plain = Pyramid(atlas.image, backend).moved(hand) if region else moving
            preview = Pyramid(plain.near(preview_mm, fit[0].affine), backend)
            found.append(Candidate(atlas_id, side, *fit, preview, preview_mm))
        return found

    candidates = list(itertools.chain(*backend.map(align_one, job.library.ids, progress)))
    if len(sides) == 1:
        return candidates
    usual_misfit = np.median([1 - candidate.similarity for candidate in candidates if not candidate.mirrored])
    return [c for c in candidates if not c.mirrored or 1 - c.similarity <= _MIRROR_MISFIT * usual_misfit]


def _can_mirror(job: Job, progress: Progress) -> bool:
    library = job.library
    return (
        all_sides_pair_up(library.table, map(library.summary, library.ids))
        and library.anatomy(job.backend, progress).is_symmetric
    )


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
    margin_mm = _STRUCTURE_MARGIN_VOXELS * float(subject.scan.grid.spacing_mm.min())
    box = subject.scan.grid.box_around(subject.scan.grid.to_world([low, high]), margin_mm=margin_mm)
    if box is None or min(part.stop - part.start for part in box) < 2:
        raise InputError(f"the scan does not cover {names}. Choose structures inside it.")
    return subject.cropped(box)
