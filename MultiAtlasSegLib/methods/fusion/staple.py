"""Multi-label STAPLE (Warfield et al. 2004; Rohlfing et al. 2004): EM over each atlas's confusion matrix.

It runs on the voxels where the atlases disagree, so that the size of the background cannot sway it, and keeps only
the labels that some atlas proposes at a voxel.
"""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion.blocks import disagreement, unanimous

_MOST_ITERATIONS = 20
_CONVERGED = 1e-3  # mean change of a candidate's probability
_TINY = 1e-9
_STAPLE = Citation(
    "staple",
    "Warfield et al. 2004",
    "Warfield SK, Zou KH, Wells WM. Simultaneous truth and performance level estimation (STAPLE): an algorithm for "
    "the validation of image segmentation. IEEE Trans Med Imaging 23:903-921, 2004.",
)


class StapleFusion(Fusion):
    name = "staple"
    sentence = "The labels of {atlases} were fused with STAPLE [staple]."
    citations = (_STAPLE,)

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        return staple(atlases, progress=progress)


def staple(atlases: Sequence[WarpedAtlas], *, progress: Progress | None = None) -> Fused:
    """Estimate the true labels T and each atlas's confusion matrix theta.

    Args:
        atlases: Warped to one grid. Their labels are the decisions D. In the first vote, one of a higher `similarity`
            counts slightly more.
    """
    progress = progress or Progress()
    fused = unanimous(atlases[0].labels.voxels)
    disputed = disagreement([atlas.labels.voxels for atlas in atlases])
    if not disputed.any():
        return fused
    decisions = np.stack([atlas.labels.voxels[disputed] for atlas in atlases])
    voxel, candidate = _candidates(decisions)
    starts = np.flatnonzero(np.diff(voxel, prepend=-1))
    count = int(decisions.max()) + 1

    probability = np.zeros(len(voxel))
    for atlas, decided in zip(atlases, decisions, strict=True):
        probability += (1 + 0.01 * atlas.similarity) * (decided[voxel] == candidate)
    probability /= np.add.reduceat(probability, starts)[voxel]
    log_prior = np.log(np.bincount(candidate, probability, count) + _TINY)[candidate]
    row_starts = candidate * count
    for _ in progress.each(range(_MOST_ITERATIONS)):
        log_odds = log_prior.copy()
        for decided in decisions:
            progress.check()
            entries = row_starts + decided[voxel]
            confusion = np.bincount(entries, probability, count * count).reshape(count, count) + _TINY
            log_odds += np.log(confusion / confusion.sum(axis=1, keepdims=True)).ravel()[entries]
        previous, probability = probability, np.exp(log_odds - np.maximum.reduceat(log_odds, starts)[voxel])
        probability /= np.add.reduceat(probability, starts)[voxel]
        if np.abs(probability - previous).mean() < _CONVERGED:
            break

    order = np.lexsort((-probability, voxel))  # every disputed voxel has at least two candidates
    first, second = order[starts], order[starts + 1]
    fused.labels[disputed], fused.confidence[disputed] = candidate[first], probability[first]
    fused.runner_up[disputed], fused.runner_up_share[disputed] = candidate[second], probability[second]
    return fused


def _candidates(decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every distinct pair of a voxel and a label proposed there, ordered by voxel."""
    ordered = np.sort(decisions.T, axis=1)
    is_new = np.ones(ordered.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return np.nonzero(is_new)[0], ordered[is_new].astype(np.intp)
