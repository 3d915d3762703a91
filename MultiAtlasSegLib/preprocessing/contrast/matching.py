"""Noticing that the scan's contrast differs from the atlases', and synthesising it in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.mirroring import REFLECTION
from MultiAtlasSegLib.context import Finding, Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.preprocessing.contrast.probe import (
    Compared,
    ContrastMatch,
    ContrastProbe,
    contrast_groups,
    contrast_signature,
)
from MultiAtlasSegLib.preprocessing.contrast.synthesis import synthesized
from MultiAtlasSegLib.preprocessing.options import ContrastOptions, PreparationOptions
from MultiAtlasSegLib.preprocessing.region.starts import region_starts
from MultiAtlasSegLib.preprocessing.skull_strip.atlases import labels_cover_brain
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.working_grid import standard_subject

_SIGNATURE_VERSION = 1


def plan_stripping(subject: Subject, job: Job, progress: Progress) -> Job:
    """Take the raw subject. Have both skulls stripped where scan and atlases are heads of different contrasts.

    No one curve serves a whole head: air and bone stay dark, whatever becomes of the fluid.
    """
    options = job.settings.options(PreparationOptions)
    if (
        subject.mask is not None
        or options.skull_stripping != "auto"
        or job.settings.options(ContrastOptions).match == "never"
    ):
        return job
    outlines = LibraryOutlines.trace(job, progress)
    if not outlines.typical.is_head or not (options.template or labels_cover_brain(job, outlines)):
        return job
    probe = ContrastProbe(standard_subject(subject, job.library, job.backend).scan, backend=job.backend)
    if all(probe.is_alike_within_labels(job.atlases.load(group[0])) for group in _groups(job.library, progress)):
        return job
    return job.with_values({"preparation.skull_stripping": "both"})


def match_contrast(subject: Subject, job: Job, progress: Progress, *, trusts_region: bool = True) -> Job:
    """Take the standard subject. Return the job with those atlases in the scan's contrast that have another."""
    mode = job.settings.options(ContrastOptions).match
    if mode == "never":
        return job
    groups, matches, curves = _groups(job.library, progress), [], {}
    scale = subject.scale_to(float(np.median([extent.size_mm for extent in job.library.extents().values()])))
    region = subject.region.mask if subject.region and trusts_region else None
    hand = REFLECTION if subject.is_mirrored else np.eye(4)
    probe = ContrastProbe(subject.scan, rotation=scale * subject.rotation, region=region, backend=job.backend)

    def load(atlas_id: str) -> Compared:
        image = job.atlases.load(atlas_id, is_mirrored=subject.is_mirrored).image
        return Compared(
            image, region_starts(subject, job.library.extents()[atlas_id], image.grid, hand) if region else ()
        )

    for number, group in enumerate(groups):
        step = progress.part(number / len(groups), (number + 1) / len(groups))
        match = probe.match(group, load, thorough=mode == "always", progress=step)
        matches.append(match)
        if match.curve is not None and (match.differs or mode == "always"):
            curves.update(dict.fromkeys(group, match.curve))
    _log(job, groups, matches, curves)
    if not curves:
        return job
    job.log.methods["contrast"] = "synthesis"
    which = "the atlases" if len(curves) == len(job.library) else f"{len(curves)} of the {len(job.library)} atlases"
    cause = "as the settings ask" if mode == "always" else "which differs from theirs"
    progress.note(f"{which} are registered in the scan's contrast, {cause}.")
    atlases = job.atlases.changed(_Synthesis(curves))
    return replace(job, atlases=replace(atlases, synthesised=frozenset(curves), contrasts=len(groups)))


@dataclass(frozen=True, eq=False)
class _Synthesis:
    """Maps each atlas's intensities through the curve for its id."""

    curves: Mapping[str, np.ndarray]

    @property
    def key(self) -> str:
        return f"contrast {key_hash({name: curve.tolist() for name, curve in self.curves.items()})}"

    def apply(self, atlas: Atlas) -> Atlas:
        curve = self.curves.get(atlas.id)
        return atlas if curve is None else replace(atlas, image=synthesized(atlas.image, curve))


def _groups(library: AtlasLibrary, progress: Progress) -> list[list[str]]:
    """Return the atlases' ids by contrast."""

    def build() -> dict[str, np.ndarray]:
        atlases = map(library.load, progress.silent().each(library.ids))
        return {"signatures": np.array([contrast_signature(atlas, library.table.code_count) for atlas in atlases])}

    key = [library.content_hash, list(library.ids)]
    signatures = Cache().fetch("contrast-signatures", _SIGNATURE_VERSION, key, build, progress)["signatures"]
    return [[library.ids[index] for index in group] for group in contrast_groups(signatures)]


def _log(
    job: Job, groups: Sequence[Sequence[str]], matches: Sequence[ContrastMatch], curves: Mapping[str, np.ndarray]
) -> None:
    job.log.details["contrast"] = {
        "differs": bool(curves),
        "fits": any(match.fits for match in matches),
        "groups": [
            {
                "atlases": sorted(group),
                "registration": "deformable" if match.deformed else "affine",
                "plain_correlation": round(match.plain_correlation, 3),
                "correlation": round(match.correlation, 3),
                "curve": curves[group[0]].round(3).tolist() if group[0] in curves else None,
            }
            for group, match in zip(groups, matches, strict=True)
        ],
    }
    if not any(match.fits for match in matches):
        message = (
            "The scan resembles the atlases in no contrast: the best correlation is "
            f"{max(match.correlation for match in matches):.2f}. Check that it shows the same anatomy as the library, "
            "and that its header has the right orientation and voxel size."
        )
        job.log.findings.append(Finding("fail", "no-contrast-fits", message))
