"""Aligning each atlas anew, by its labels, to what all of them agree on.

Where images differ much, as hearts do, an affine alignment of intensities leaves some atlases too far off for the
deformable registration. Their errors differ, so their consensus is a better guide than the image.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.mirroring import REFLECTION
from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.preprocessing.region.starts import region_starts

_SEED = 0
_SIMILARITY_POWER = 4


def realigned(
    subject: Subject, candidates: Sequence[Candidate], atlases: Sequence[WarpedAtlas], job: Job, progress: Progress
) -> list[Candidate]:
    """Return the candidates, each with the affine map that lays its labels on the mean of the warped `atlases`'."""
    backend, grid = job.backend, atlases[0].labels.grid
    shades = np.random.default_rng(_SEED).permutation(np.linspace(0.3, 1, job.library.table.code_count - 1))
    shades = np.array([0, *shades], np.float32)
    tracing, extents = job.library.tracing(backend), job.library.extents()

    def shaded(labels: LabelMap) -> Scan:
        return Scan(shades[labels.voxels], labels.grid)

    weights = np.array([atlas.similarity for atlas in atlases]) ** _SIMILARITY_POWER + 1e-9
    mean = sum(w * shaded(atlas.labels).voxels for w, atlas in zip(weights / weights.sum(), atlases, strict=True))
    target = AffineTarget(Pyramid(Scan(np.asarray(mean), grid), backend), backend=backend)

    def realign(candidate: Candidate) -> Candidate:
        if tracing.abstains_on(candidate.id) or job.library.summary(candidate.id).has_ignored:
            return candidate
        labels = job.atlases.load(candidate.id, is_mirrored=candidate.mirrored).labels
        hand, moving = REFLECTION if candidate.mirrored else np.eye(4), Pyramid(shaded(labels), backend)
        starts = ([candidate.scan_to_atlas.affine], region_starts(subject, extents[candidate.id], labels.grid, hand))
        found = max((target.register(moving, starts=each) for each in starts), key=lambda fit: fit[1])[0]
        return replace(candidate, scan_to_atlas=found)

    return backend.map(realign, candidates, progress)
