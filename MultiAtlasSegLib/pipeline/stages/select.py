"""Which of the registered atlases are fused, and with what weight."""

from __future__ import annotations

from dataclasses import replace

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job, Subject

_WEIGHT_POWER = 2  # of one over the misfit, as in Artaechevarria et al. 2009
_LEAST_MISFIT = 0.01


def select_atlases(subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress) -> list[WarpedAtlas]:
    """Return the atlases to fuse, with weights that sum to 1. Ranked selection has happened before registration."""
    settings = job.settings
    job.log.methods["selection"] = settings.selection.method
    if settings.selection.method == "graph":
        from MultiAtlasSegLib.pipeline.stages.graph import select_exemplars

        atlases = select_exemplars(subject, atlases, job, progress)
    elif settings.fusion.method == "weighted":
        atlases = [replace(a, weight=max(1 - a.similarity, _LEAST_MISFIT) ** -_WEIGHT_POWER) for a in atlases]
    total = sum(atlas.weight for atlas in atlases)
    return [replace(atlas, weight=atlas.weight / total) for atlas in atlases]
