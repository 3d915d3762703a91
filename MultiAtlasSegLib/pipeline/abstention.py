"""Fusing atlases that are partly traced, by any method.

An atlas has no vote on a structure that it left untraced, nor where its labels say "not traced here".
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.atlases.tracing import Tracing
from MultiAtlasSegLib.context import Candidate, Job, RunLog, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Box, bounding_box
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.reference.votes import tally
from MultiAtlasSegLib.methods.base import Fusion

AnyAtlas = TypeVar("AnyAtlas", Candidate, WarpedAtlas)

_FEWEST_TRACERS = 3
_MARGIN_VOXELS = 8  # the reach of a fusion's patches


def with_tracers(chosen: list[AnyAtlas], offered: Sequence[AnyAtlas], job: Job) -> list[AnyAtlas]:
    """Return the chosen atlases, and the most similar of the others for structures that few of the chosen traced."""
    tracing, kept = job.library.tracing(job.backend), list(chosen)
    wanted = frozenset().union(*(_untraced(atlas, tracing) for atlas in chosen))
    enough = min(len(chosen), max(_FEWEST_TRACERS, 2 * len(chosen) // 3))
    for code in sorted(wanted & set(job.structures or wanted)):
        have = sum(code not in _untraced(atlas, tracing) for atlas in kept)
        taken = {(atlas.id, atlas.mirrored) for atlas in kept}
        others = [a for a in offered if (a.id, a.mirrored) not in taken and code not in _untraced(a, tracing)]
        kept += sorted(others, key=lambda atlas: -atlas.similarity)[: max(enough - have, 0)]
    return kept


def completed(atlases: list[WarpedAtlas], job: Job) -> list[WarpedAtlas]:
    """Return the atlases with what each did not trace filled in by the vote of those that did."""
    tracing, ignored = job.library.tracing(job.backend), job.library.table.ignored_codes
    groups = _tracer_groups(atlases, tracing)
    if not (ignored or groups):
        return atlases
    labels = [atlas.labels.voxels.copy() for atlas in atlases]
    if ignored:
        _fill_ignored(labels, ignored)
    for tracers, codes in groups.items():
        if box := _box_around([labels[n] for n in tracers], codes):
            votes = np.stack([labels[n][box] for n in tracers])
            winners = _vote(votes.reshape(len(tracers), -1), job).reshape(votes.shape[1:])
            is_theirs, is_near = np.isin(winners, codes), _grown(np.asarray(np.isin(votes, codes).any(axis=0)))
            for own in (each[box] for n, each in enumerate(labels) if n not in tracers):
                np.copyto(own, winners, where=is_theirs | (is_near & (own == 0)))
    return [replace(a, labels=a.labels.with_voxels(own)) for a, own in zip(atlases, labels, strict=True)]


def fused_by_tracers(
    method: Fusion, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress
) -> Fused:
    """Fuse `completed` atlases. Each structure that some left untraced is decided by the others alone."""
    groups = _tracer_groups(atlases, job.library.tracing(job.backend))
    fused = method.fuse(subject, atlases, job, progress.part(0, 0.8 if groups else 1))
    for tracers, codes in progress.part(0.8, 1).each(list(groups.items())):
        if box := _box_around([atlases[n].labels.voxels for n in tracers], codes):
            total = sum(atlases[n].weight for n in tracers)
            theirs = [replace(atlases[n].cropped(box), weight=atlases[n].weight / total) for n in tracers]
            part = method.fuse(subject.cropped(box), theirs, replace(job, log=RunLog()), progress.silent())
            named = (part.labels, part.runner_up, fused.labels[box], fused.runner_up[box])
            concerned = np.isin(np.stack(named), codes).any(axis=0)
            for member in fields(Fused):
                np.copyto(getattr(fused, member.name)[box], getattr(part, member.name), where=concerned)
    return fused


def _untraced(atlas: Candidate | WarpedAtlas, tracing: Tracing) -> frozenset[int]:
    return tracing.abstains_on(atlas.id, mirrored=atlas.mirrored)


def _tracer_groups(atlases: Sequence[WarpedAtlas], tracing: Tracing) -> dict[tuple[int, ...], list[int]]:
    """Return the codes that some atlases left untraced, by the places of the atlases that traced them."""
    untraced, groups = [_untraced(atlas, tracing) for atlas in atlases], dict[tuple[int, ...], list[int]]()
    for code in sorted(frozenset().union(*untraced)):
        if tracers := tuple(place for place, codes in enumerate(untraced) if code not in codes):
            groups.setdefault(tracers, []).append(code)
    return groups


def _box_around(labels: Sequence[np.ndarray], codes: Sequence[int]) -> Box | None:
    is_named = np.zeros(1 << 16, bool)
    is_named[codes] = True
    return bounding_box(np.logical_or.reduce([is_named[each] for each in labels]), margin=_MARGIN_VOXELS)


def _vote(votes: np.ndarray, job: Job) -> np.ndarray:
    return job.backend.kernel(tally)(votes, np.ones(len(votes)), np.zeros(votes.shape, np.float32))[0][0]


def _grown(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return np.asarray(ndimage.binary_dilation(mask, iterations=2))


def _fill_ignored(labels: Sequence[np.ndarray], ignored: Sequence[int]) -> None:
    """Give each ignored voxel the label of an atlas that traced it, in place; 0 where none did.

    The atlases lend in turn, so that their votes keep their proportions.
    """
    unknown = np.logical_or.reduce([np.isin(each, ignored) for each in labels])
    votes = np.stack([each[unknown] for each in labels])
    is_known = ~np.isin(votes, ignored)
    lenders, count = np.argsort(~is_known, axis=0, kind="stable"), is_known.sum(axis=0)
    turns = (np.cumsum(~is_known, axis=0) + np.arange(len(count))) % np.maximum(count, 1)
    lent = np.take_along_axis(votes, np.take_along_axis(lenders, turns, axis=0), axis=0) * (count > 0)
    for each, filled in zip(labels, np.where(is_known, votes, lent), strict=True):
        each[unknown] = filled
