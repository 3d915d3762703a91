"""Stripping a head, and saying where that failed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Finding, Job
from MultiAtlasSegLib.preprocessing.brain_fit import fit_brain
from MultiAtlasSegLib.preprocessing.brain_search import find_brain
from MultiAtlasSegLib.preprocessing.stripping import brain_depth
from MultiAtlasSegLib.preprocessing.template import Template

FAILED_LIKENESS, DOUBTFUL_LIKENESS = 0.5, 0.6


@dataclass(frozen=True, eq=False)
class Stripping:
    """The depth below the brain's surface, which is None where no brain was found, and the fit that gave it."""

    depth: Scan | None
    template_to_scan: np.ndarray
    likeness: float


def strip_head(channels: Sequence[Scan], template: Template, job: Job, progress: Progress) -> Stripping:
    """Find the brain's surface in a head whose intensities run from 0 to 1."""
    options = job.settings.tissues
    template_to_scan = find_brain(channels[0], template, backend=job.backend, progress=progress)
    progress.update(0.5)
    fit = fit_brain(
        channels,
        template,
        template_to_scan,
        passes=options.passes,
        bias_degree=options.bias_degree,
        backend=job.backend,
        progress=progress.part(0.5, 0.9),
    )
    depth = fit and brain_depth(fit, template, backend=job.backend)
    progress.update(1)
    if fit is None or depth is None or not depth.voxels.max() > 0:
        return Stripping(None, template_to_scan, 0.0)
    return Stripping(depth, template_to_scan, fit.likeness)


def stripping_findings(stripping: Stripping) -> list[Finding]:
    advice = "Look at brain_mask.nii.gz, check the scan's orientation and voxel size, or give a brain mask of your own."
    if stripping.depth is None:
        message = "Skull stripping found no brain. Check the scan's voxel size, or give a brain mask of your own."
        return [Finding("fail", "stripping-failed", message)]
    evidence = f"what it kept matches the template's anatomy with a correlation of only {stripping.likeness:.2f}"
    if stripping.likeness < FAILED_LIKENESS:
        return [Finding("fail", "stripping-failed", f"Skull stripping failed: {evidence}. {advice}")]
    if stripping.likeness < DOUBTFUL_LIKENESS:
        return [Finding("warn", "stripping-doubtful", f"Skull stripping may be wrong: {evidence}. {advice}")]
    return []
