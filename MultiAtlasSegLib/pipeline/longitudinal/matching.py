"""Which of a subject's scans show the same anatomy, and how they lie to each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.grid import affine_through
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.histograms import equalized
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.similarity import detail_correlation, interior
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend

_COMPARED_VOXELS = 30_000  # as the library's atlases are compared with each other
_SAME_PERSON = 0.5  # of the way from the correlation of two atlases to 1


@dataclass(frozen=True, eq=False)
class Match:
    """A visit's place in a group: for each side, the affine map to it from the group's first visit.

    `correlation` is with the visit that it was matched to; for the first, the best with one that was.
    """

    affines: Sequence[np.ndarray]
    correlation: float


def least_correlation(job: Job) -> float:
    """Return the correlation from which two scans are taken for one person's. The atlases show that of two people."""
    between_people = job.library.anatomy(job.backend).correlation
    return between_people + _SAME_PERSON * (1 - between_people)


def matched_groups(
    visits: Sequence[Sequence[Subject]], least: float, backend: Backend, progress: Progress
) -> list[dict[int, Match]]:
    """Return the visits' numbers in groups, in which each reaches the `least` correlation with some other.

    So a long series holds together although its ends differ. A visit is one prepared subject for each side.
    """
    waiting, groups = list(range(len(visits))), []
    while waiting:
        first = waiting.pop(0)
        group, known = {first: Match([np.eye(4)] * len(visits[first]), 0.0)}, [first]
        for member in known:  # it grows
            for other in [each for each in waiting if _sides(visits[each]) == _sides(visits[member])]:
                progress.check()
                fits = [_fit(*pair, backend) for pair in zip(visits[member], visits[other], strict=True)]
                if (correlation := min(fit[1] for fit in fits)) >= least:
                    affines = group[member].affines
                    group[other] = Match([fit[0] @ each for fit, each in zip(fits, affines, strict=True)], correlation)
                    group[member] = Match(affines, max(group[member].correlation, correlation))
                    waiting.remove(other)
                    known.append(other)
        groups.append(group)
    return groups


def _sides(subjects: Sequence[Subject]) -> list[bool]:
    return [subject.is_mirrored for subject in subjects]


def _fit(first: Subject, second: Subject, backend: Backend) -> tuple[np.ndarray, float]:
    """Return the affine `first_to_second`, and the correlation of their detail under it."""
    fixed, moving = (Pyramid(equalized(subject.scan, backend), backend) for subject in (first, second))
    rotation = second.rotation.T @ first.rotation
    target = AffineTarget(fixed, region=first.region.mask if first.region else None, backend=backend)
    starts = [np.eye(4)] if second.scan.grid.box_around(first.scan.grid.centre) else []  # the scanner's own guess
    if first.region and second.region:
        starts = [affine_through(rotation, first.region.centre, second.region.centre)]
    fits = [target.register(moving, rotation=rotation), *([target.register(moving, starts=starts)] if starts else [])]
    transform, coarse = max(fits, key=lambda fit: fit[1])[0], fixed.with_about(_COMPARED_VOXELS)
    grid, shared = coarse.grid, np.ones(coarse.grid.shape, bool)
    for subject, pyramid, to_scan in ((first, fixed, Transform()), (second, moving, transform)):
        shared &= interior(warp_scan(pyramid.scan, grid, to_scan, backend=backend), backend)
        if subject.lesion is not None:
            shared &= warp_labels(subject.lesion, grid, to_scan, backend=backend).voxels == 0
    if first.region:
        shared &= warp_labels(first.region.mask, grid, backend=backend).voxels != 0
    level = moving.near(float(grid.spacing_mm.min()), transform.affine)
    warped = warp_scan(level, grid, transform, backend=backend, extend=True).voxels
    return transform.affine, detail_correlation(coarse.voxels, warped, shared, backend)
