"""Joint label fusion."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.close_calls import settle_close_calls
from MultiAtlasSegLib.fusion.joint import joint_fusion
from MultiAtlasSegLib.pipeline.job import Job, Subject


def fuse(subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    settings = job.settings.joint
    fused = joint_fusion(
        subject.scan,
        atlases,
        search_radius_voxels=settings.search_radius_voxels,
        alpha=settings.alpha,
        beta=settings.beta,
        backend=job.backend,
        progress=progress,
    )
    return settle_close_calls(fused, sigma_voxels=settings.smoothing_voxels, size_exponent=settings.size_exponent)
