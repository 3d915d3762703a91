"""Noticing that the scan's contrast differs from the atlases', and bridging the difference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding, Job, Subject
from MultiAtlasSegLib.pipeline.stages.preparation.atlas_skulls import labels_cover_brain
from MultiAtlasSegLib.pipeline.stages.preparation.outlines import LibraryOutlines
from MultiAtlasSegLib.pipeline.stages.working_grid import standard_subject
from MultiAtlasSegLib.preprocessing.contrast import ContrastMatch, ContrastProbe, contrast_groups, contrast_signature
from MultiAtlasSegLib.preprocessing.synthesis import synthesized

_SIGNATURE_VERSION = 1


def plan_stripping(subject: Subject, job: Job, progress: Progress) -> Job:
    """Take the raw subject. Have both skulls stripped where scan and atlases are heads of different contrasts.

    No one curve serves a whole head: air and bone stay dark, whatever becomes of the fluid.
    """
    options = job.settings.preparation
    if subject.mask is not None or options.skull_stripping != "auto" or job.settings.contrast.match == "never":
        return job
    outlines = LibraryOutlines.trace(job, progress)
    if not outlines.typical.is_head or not (options.template or labels_cover_brain(job, outlines)):
        return job
    probe = ContrastProbe(standard_subject(subject, job.library, job.backend).scan, backend=job.backend)
    if all(probe.is_alike_within_labels(job.load_atlas(group[0])) for group in _groups(job.library, progress)):
        return job
    return replace(job, settings=job.settings.with_values({"preparation.skull_stripping": "both"}))


def match_contrast(subject: Subject, job: Job, progress: Progress) -> tuple[Subject, Job]:
    """Take the standard subject. Return a job whose atlases can be registered to it, with `auto` fusion resolved."""
    curves = {} if job.settings.contrast.match == "never" else _curves(subject, job, progress)
    count, total = len(curves), len(job.library.ids)
    if job.settings.fusion.method == "auto":
        method = "generative" if 2 * count > total else "joint"
        job = replace(job, settings=job.settings.with_values({"fusion.method": method}))
    if not curves:
        return subject, job
    job.log.methods["contrast"] = "synthesis"
    which = "the atlases" if count == total else f"{count} of the {total} atlases"
    cause = "as the settings ask" if job.settings.contrast.match == "always" else "which differs from theirs"
    progress.note(
        f"{which} are registered in the scan's contrast, {cause}. Label fusion is {job.settings.fusion.method}."
    )
    return subject, _with_curves(job, curves)


def _curves(subject: Subject, job: Job, progress: Progress) -> dict[str, np.ndarray]:
    """Return a curve for each atlas that needs one, and log what was found."""
    groups, always = _groups(job.library, progress), job.settings.contrast.match == "always"
    probe = ContrastProbe(subject.scan, rotation=subject.rotation, backend=job.backend)
    matches, curves = [], {}
    for number, group in enumerate(groups):
        step = progress.part(number / len(groups), (number + 1) / len(groups))
        match = probe.match(group, lambda name: job.load_atlas(name).image, thorough=always, progress=step)
        matches.append(match)
        if match.curve is not None and (match.differs or always):
            curves.update(dict.fromkeys(group, match.curve))
    _log(job, groups, matches, curves)
    return curves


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
            f"{max(match.correlation for match in matches):.2f}. Check that it shows the same anatomy as the library."
        )
        job.log.findings.append(Finding("fail", "no-contrast-fits", message))


def _with_curves(job: Job, curves: Mapping[str, np.ndarray]) -> Job:
    def load_atlas(name: str) -> Atlas:
        atlas = job.load_atlas(name)
        if name not in curves:
            return atlas
        return replace(atlas, image=synthesized(atlas.image, curves[name]))

    digest = key_hash({name: curve.tolist() for name, curve in curves.items()})
    return replace(job, load_atlas=load_atlas, atlas_key=(*job.atlas_key, f"contrast {digest}"))
