"""Stripping atlases: along their labels where those cover the brain, else as a scan is stripped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding, Job
from MultiAtlasSegLib.pipeline.stages.preparation.channels import masked
from MultiAtlasSegLib.pipeline.stages.preparation.heads import FAILED_LIKENESS, strip_head
from MultiAtlasSegLib.pipeline.stages.preparation.outlines import LibraryOutlines
from MultiAtlasSegLib.pipeline.stages.working_grid import standard_atlas
from MultiAtlasSegLib.preprocessing.stripping import envelope_depth, mask_from_depth
from MultiAtlasSegLib.preprocessing.template import Template

_VERSION = 2
_WHOLE_BRAIN_SHARE = 0.2  # of a head's tissue; a brain is 0.3 to 0.6 of it, and all subcortical structures under 0.1

Surface = tuple[Scan, float]  # the depth below it, and the likeness of the fit that gave it


def labels_cover_brain(job: Job, outlines: LibraryOutlines) -> bool:
    """Tell whether the labels of every atlas with a skull outline its brain."""
    return all(
        job.library.summary(name).volumes_mm3[1:].sum() >= _WHOLE_BRAIN_SHARE * outlines.by_atlas[name].volume_mm3
        for name in outlines.heads
    )


def stripped_by_labels(job: Job, atlas_ids: Sequence[str], progress: Progress) -> Job:
    return _stripped(job, atlas_ids, "labels", lambda a: (envelope_depth(a.labels, backend=job.backend), 1.0), progress)


def stripped_by_template(job: Job, atlas_ids: Sequence[str], template: Template, progress: Progress) -> Job:
    def surface(atlas: Atlas) -> Surface:
        stripping = strip_head([atlas.image], template, job, progress.silent())
        return stripping.depth or envelope_depth(atlas.labels, backend=job.backend), stripping.likeness

    options = job.settings.tissues
    return _stripped(job, atlas_ids, [template.content_hash, options.passes, options.bias_degree], surface, progress)


def _stripped(
    job: Job, atlas_ids: Sequence[str], method: object, surface_of: Callable[[Atlas], Surface], progress: Progress
) -> Job:
    """Return the job with those atlases stripped. No labelled voxel is ever removed."""

    def fetch(atlas_id: str) -> Surface:
        def build() -> dict[str, np.ndarray]:
            depth, likeness = surface_of(job.load_atlas(atlas_id))
            return {"depth": depth.voxels, "index2world": depth.grid.index2world, "likeness": np.array([likeness])}

        key = [job.library.atlas_hash(atlas_id), job.atlas_key, method, job.backend.name]
        entry = Cache().fetch("brain-surface", _VERSION, key, build, progress)
        return Scan(entry["depth"], Grid(entry["depth"].shape, entry["index2world"])), float(entry["likeness"][0])

    surfaces = dict(zip(atlas_ids, job.backend.map(fetch, atlas_ids, progress), strict=True))
    if failed := [name for name, (_, likeness) in surfaces.items() if likeness < FAILED_LIKENESS]:
        message = f"Skull stripping failed on these atlases: {', '.join(failed)}. Exclude them, or strip them yourself."
        most = 2 * len(failed) >= len(job.library)
        job.log.findings.append(Finding("fail" if most else "warn", "atlas-stripping-failed", message))

    def load_atlas(atlas_id: str) -> Atlas:
        atlas = job.load_atlas(atlas_id)
        if atlas_id not in surfaces:
            return atlas
        brain = mask_from_depth(surfaces[atlas_id][0], atlas.image.grid, backend=job.backend).voxels != 0
        brain |= atlas.labels.voxels != 0
        second = atlas.second_channel and masked(atlas.second_channel, brain)
        return standard_atlas(replace(atlas, image=masked(atlas.image, brain), second_channel=second))

    return replace(job, load_atlas=load_atlas, atlas_key=(*job.atlas_key, f"stripped {key_hash([_VERSION, method])}"))
