"""Whether the scan's brightest values were cut off, as a cast to 8 bits does."""

from collections.abc import Iterator

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.quality.evidence import sample_step

_SAMPLES = 200_000
_LEAST_CLIPPED = 0.03  # an export that trims the last percentile does no harm
_TIMES_THE_ATLASES = 2.0
_COMPARED_ATLASES = 3


def clipped_share(scan: Scan, labels: np.ndarray) -> float:
    """Return the share of a scan's labelled voxels, or of its content if that is more, that have its highest value."""
    lattice = (slice(None, None, sample_step(scan.grid.size, _SAMPLES)),) * 3
    sample, labelled = scan.voxels[lattice], labels[lattice] != 0
    is_top = sample == sample.max()
    if is_top.all() or is_top[:: max(len(sample) - 1, 1), 0, 0].all():  # a bright padding
        return float(is_top[labelled].mean()) if labelled.any() else 0.0
    return max(float(is_top[part].mean()) for part in (labelled, sample != sample.min()) if part.any())


def clipping_findings(
    scan: Scan, labels: np.ndarray, library: AtlasLibrary, measures: dict[str, float]
) -> Iterator[Finding]:
    """Judge the scan as it was read, with `labels` on its grid. Atlases that are clipped alike excuse it."""
    share = measures["clipped_share"] = clipped_share(scan, labels)
    if share < _LEAST_CLIPPED:
        return
    atlases = map(library.load, library.ids[:_COMPARED_ATLASES])
    if share > _TIMES_THE_ATLASES * np.median([clipped_share(atlas.image, atlas.labels.voxels) for atlas in atlases]):
        yield Finding(
            "warn",
            "clipped",
            f"the scan's intensities are clipped: {share:.0%} of the anatomy has the highest value, "
            f"{scan.voxels.max():g}, so borders between bright tissues are lost. Export the scan again with its "
            "full range of values.",
        )
