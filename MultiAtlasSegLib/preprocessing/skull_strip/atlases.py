"""Stripping atlases: along their labels where those cover the brain, else as a scan is stripped."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.context import Finding, Job
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.brain_mask import envelope_depth, mask_from_depth
from MultiAtlasSegLib.preprocessing.channels import masked
from MultiAtlasSegLib.preprocessing.options import TissueOptions
from MultiAtlasSegLib.preprocessing.skull_strip.heads import strip_head
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.template.model import Template
from MultiAtlasSegLib.preprocessing.tissues.brain_fit import FAILED_CORRELATION

_VERSION = 3
_WHOLE_BRAIN_SHARE = 0.2  # of a head's tissue; a brain is 0.3 to 0.6 of it, and all subcortical structures under 0.1

Surface = tuple[Scan, float]  # the depth below it, and the correlation of the fit that gave it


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
        depth = stripping.brain.depth if stripping.brain else envelope_depth(atlas.labels, backend=job.backend)
        return depth, stripping.template_correlation

    options = job.settings.options(TissueOptions)
    return _stripped(job, atlas_ids, [template.content_hash, options.passes, options.bias_degree], surface, progress)


def _stripped(
    job: Job, atlas_ids: Sequence[str], method: object, surface_of: Callable[[Atlas], Surface], progress: Progress
) -> Job:
    """Return the job with those atlases stripped. No labelled voxel is ever removed."""

    def fetch(atlas_id: str) -> Surface:
        def build() -> dict[str, np.ndarray]:
            depth, template_correlation = surface_of(job.atlases.load(atlas_id))
            return {
                "depth": depth.voxels,
                "index2world": depth.grid.index2world,
                "likeness": np.array([template_correlation]),
            }

        key = [job.library.atlas_hash(atlas_id), job.atlases.key, method, job.backend.name]
        entry = Cache().fetch("brain-surface", _VERSION, key, build, progress)
        return Scan(entry["depth"], Grid(entry["depth"].shape, entry["index2world"])), float(entry["likeness"][0])

    surfaces = dict(zip(atlas_ids, job.backend.map(fetch, atlas_ids, progress), strict=True))
    if failed := [
        name for name, (_, template_correlation) in surfaces.items() if template_correlation < FAILED_CORRELATION
    ]:
        message = f"Skull stripping failed on these atlases: {', '.join(failed)}. Exclude them, or strip them yourself."
        most = 2 * len(failed) >= len(job.library)
        job.log.findings.append(Finding("fail" if most else "warn", "atlas-stripping-failed", message))

    depths = {name: depth for name, (depth, _) in surfaces.items()}
    change = _Stripping(depths, f"stripped {key_hash([_VERSION, method])}", job.backend)
    return replace(job, atlases=job.atlases.changed(change))


@dataclass(frozen=True, eq=False)
class _Stripping:
    """Blanks each atlas outside its brain's surface, which is given by the atlas's id as a signed distance."""

    depths: Mapping[str, Scan]
    key: str
    backend: Backend

    def apply(self, atlas: Atlas) -> Atlas:
        if atlas.id not in self.depths:
            return atlas
        brain = mask_from_depth(self.depths[atlas.id], atlas.image.grid, backend=self.backend).voxels != 0
        brain |= atlas.labels.voxels != 0
        second = atlas.second_channel and masked(atlas.second_channel, brain)
        return standard_atlas(replace(atlas, image=masked(atlas.image, brain), second_channel=second))
