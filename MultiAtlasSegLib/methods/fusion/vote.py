"""Majority and weighted votes."""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.similarity import LocalCorrelation
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.votes import tally
from MultiAtlasSegLib.kernels.windows import RADIUS
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion.blocks import Tally, blocks, fuse_disputed

_WEIGHT_POWER = 2  # of one over the misfit, as in Artaechevarria et al. 2009
_LEAST_MISFIT = 0.01


class MajorityVote(Fusion):
    """One vote an atlas."""

    name = "majority"
    sentence = "The labels of {atlases} were fused by majority vote."

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        return vote(subject.scan, atlases, backend=job.backend, progress=progress)


class WeightedVote(Fusion):
    """A vote with the selection's weights, or else with weights that fall with each atlas's misfit."""

    name = "weighted"
    sentence = "The labels of {atlases} were fused by a vote weighted by each atlas's fit."

    def weight(self, atlas: WarpedAtlas) -> float:
        return max(1 - atlas.similarity, _LEAST_MISFIT) ** -_WEIGHT_POWER

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        weights = [atlas.weight for atlas in atlases]
        return vote(subject.scan, atlases, weights=weights, backend=job.backend, progress=progress)


def vote(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    *,
    weights: Sequence[float] | None = None,
    backend: Backend,
    progress: Progress | None = None,
) -> Fused:
    """Give each voxel the label with the most votes, or the most weight.

    Args:
        scan: Settles ties: they go to the atlas that correlates best with it around the voxel.
        atlases: Warped to the scan's grid.
        weights: One an atlas, 0 or more, on any scale. Default: all alike.
    """
    amounts = np.ones(len(atlases)) if weights is None else np.array(weights, np.float64)
    if not (amounts >= 0).all() or not amounts.sum() > 0:
        raise ValueError(f"expected weights of 0 or more, not all 0; received {amounts.tolist()}")
    inner = (slice(RADIUS, -RADIUS),) * 3

    def settle(box: Box, disputed: np.ndarray) -> Tally:
        fit = LocalCorrelation(blocks([scan.voxels], box, RADIUS)[0], radius_voxels=RADIUS, backend=backend)
        images = blocks([atlas.image.voxels for atlas in atlases], box, RADIUS)
        evidence = np.stack([fit.map(image)[inner][disputed] for image in images])
        labels = np.stack([atlas.labels.voxels[box][disputed] for atlas in atlases])
        return backend.kernel(tally)(labels, amounts, evidence)

    return fuse_disputed(atlases, settle, backend=backend, progress=progress or Progress())
