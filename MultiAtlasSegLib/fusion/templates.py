"""One label map from structures that were each taken from an atlas of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.votes import vote
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.selection.best_template import Template


def fuse_templates(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    templates: Sequence[Template],
    *,
    backend: Backend,
    progress: Progress | None = None,
) -> Fused:
    """Give each structure the voxels that its chosen atlas gives it.

    Where structures overlap, the one that more of all the atlases put there wins. A voxel that none claims keeps the
    majority vote if it lies in a gap between them: that is, if the atlas chosen for the voted structure has another
    chosen structure there. Otherwise it takes that atlas's label, such as the background.
    Shares are those of the plain vote, so a label that few atlases support has a low confidence.
    """
    progress = progress or Progress()
    voted = vote(scan, atlases, backend=backend, progress=progress.part(0, 0.6))
    labels, support = voted.labels.copy(), np.zeros(scan.grid.shape, np.uint16)
    chosen_codes = [template.code for template in templates]
    for template in progress.part(0.6, 1).each(templates):
        code, box = template.code, template.box
        own = atlases[template.atlas].labels.voxels[box]
        denied = (voted.labels[box] == code) & (own != code) & (support[box] == 0)
        labels[box][denied] = np.where(np.isin(own[denied], chosen_codes), code, own[denied])
        votes = np.zeros(own.shape, np.uint16)
        for atlas in atlases:
            votes += atlas.labels.voxels[box] == code
        # A tie goes to the vote's winner, which the images decided, not to the lower code.
        won = (own == code) & ((votes > support[box]) | (voted.labels[box] == code))
        labels[box][won], support[box][won] = code, votes[won]

    changed = labels != voted.labels
    winners = labels[changed]
    voted.runner_up[changed], voted.runner_up_share[changed] = voted.labels[changed], voted.confidence[changed]
    voted.confidence[changed] = sum(atlas.labels.voxels[changed] == winners for atlas in atlases) / len(atlases)
    return Fused(labels, voted.confidence, voted.runner_up, voted.runner_up_share)
