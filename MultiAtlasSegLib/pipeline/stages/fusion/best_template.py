"""Each structure from the atlas that matches the scan best around it."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.templates import fuse_templates
from MultiAtlasSegLib.pipeline.job import Job, Subject
from MultiAtlasSegLib.selection.best_template import best_templates


def fuse(subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
    table, bins = job.library.table, job.settings.best_template.bins
    templates = best_templates(
        subject.scan, atlases, codes=job.structures, bins=bins, backend=job.backend, progress=progress.part(0, 0.4)
    )
    job.log.details["best_template"] = [
        {
            "label": table.by_code(template.code).id,
            "name": table.by_code(template.code).name,
            "atlas": atlases[template.atlas].id,
            "mirrored": atlases[template.atlas].mirrored,
            "nmi": round(template.nmi, 4),
        }
        for template in templates
    ]
    return fuse_templates(subject.scan, atlases, templates, backend=job.backend, progress=progress.part(0.4, 1))
