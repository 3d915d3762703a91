"""Generative fusion."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.close_calls import settle_close_calls
from MultiAtlasSegLib.fusion.generative import generative_fusion
from MultiAtlasSegLib.pipeline.job import Job, Subject


def fuse(subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    settings = job.settings.generative
    fit = generative_fusion(
        subject.scan,
        [atlas.labels for atlas in atlases],
        beta=settings.beta,
        rho=settings.rho,
        bias_degree=settings.bias_degree,
        iterations=settings.iterations,
        marginalize=settings.marginalize,
        border_mixtures=settings.border_mixtures,
        twins=job.library.table.mirror_codes(),
        backend=job.backend,
        progress=progress,
    )
    return settle_close_calls(fit.fused, sigma_voxels=settings.smoothing_voxels, size_exponent=settings.size_exponent)
