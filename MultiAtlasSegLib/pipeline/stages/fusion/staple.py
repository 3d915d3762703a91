"""STAPLE."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.staple import staple
from MultiAtlasSegLib.pipeline.job import Job, Subject


def fuse(subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    return staple(atlases, progress=progress)
