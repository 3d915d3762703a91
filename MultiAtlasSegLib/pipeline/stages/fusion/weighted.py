"""A vote with the weights that selection gave the atlases."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.votes import vote
from MultiAtlasSegLib.pipeline.job import Job, Subject


def fuse(subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    weights = [atlas.weight for atlas in atlases]
    return vote(subject.scan, atlases, weights=weights, backend=job.backend, progress=progress)
