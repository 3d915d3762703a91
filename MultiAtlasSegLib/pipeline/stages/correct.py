"""The learned correction of the fusion's systematic errors."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Subject


def correct(subject: Subject, atlases: Sequence[WarpedAtlas], fused: Fused, job: Job, progress: Progress) -> Fused:
    return fused
