"""A learned correction of a fusion's systematic errors, after Wang et al., NeuroImage 2011."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.network import Network, Questions, probability, train_network

Examples = Mapping[str, np.ndarray]

_CHUNK_VOXELS = 4096
_SIZE_POWER = 0.5  # how strongly small structures are favoured among the examples; 1 would give each as many
_LEAST_SIZE_VOXELS = 200
_EPOCHS = 5


def draw_examples(boundary: Boundary, truth: np.ndarray, *, count: int, untraced: Collection[int] = ()) -> Examples:
    """Return up to `count` of a fusion's boundary voxels with the right answers, from the true codes on its grid.

    The truth says nothing where one of the two labels is `untraced`.
    """
    true = truth.ravel()[boundary.voxels]
    pairs = np.stack([boundary.winners, boundary.rivals])
    rows = np.flatnonzero((pairs == true).any(axis=0) & ~np.isin(pairs, list(untraced)).any(axis=0))
    # The chance of being drawn depends on the two labels alone, so the odds between them stay true.
    sizes = np.maximum(boundary.counts, _LEAST_SIZE_VOXELS).astype(np.float64)
    weights = np.minimum(sizes[boundary.winners[rows]], sizes[boundary.rivals[rows]]) ** -_SIZE_POWER
    rows = np.sort(rows[np.argsort(np.random.default_rng(0).exponential(size=len(rows)) / weights)[:count]])
    parts = [boundary.questions(part) for part in np.array_split(rows, len(rows) // _CHUNK_VOXELS + 1)]
    return {
        "features": np.concatenate([part.features for part in parts], dtype=np.float16),
        "kinds": np.concatenate([part.kinds for part in parts]),
        "log_odds": np.concatenate([part.log_odds for part in parts]),
        "answers": true[rows] == boundary.rivals[rows],
    }


def train_corrector(examples: Sequence[Examples], *, code_count: int, progress: Progress | None = None) -> Network:
    """Learn, from the examples of several scans, when a boundary voxel belongs to its rival."""
    joined = {name: np.concatenate([part[name] for part in examples]) for name in examples[0]}
    questions = Questions(np.ascontiguousarray(joined["features"]), joined["kinds"], joined["log_odds"])
    return train_network(questions, joined["answers"], kind_count=code_count, epochs=_EPOCHS, progress=progress)


def corrected(
    fused: Fused, boundary: Boundary, network: Network, *, backend: Backend, progress: Progress | None = None
) -> Fused:
    """Decide each boundary voxel anew, between its label and its rival, which share the votes that they had.

    Args:
        fused: The fusion to correct.
        boundary: Its boundary voxels, with their features.
        network: From `train_corrector`.
    """
    if not len(boundary):
        return fused
    chunks = [slice(start, start + _CHUNK_VOXELS) for start in range(0, len(boundary), _CHUNK_VOXELS)]
    log_odds = np.concatenate(backend.map(lambda rows: network.log_odds(boundary.questions(rows)), chunks, progress))
    voxels, swap, sure = boundary.voxels, log_odds > 0, probability(np.abs(log_odds))
    votes = np.minimum(fused.confidence.ravel()[voxels] + fused.runner_up_share.ravel()[voxels], 1)

    def changed(volume: np.ndarray, values: np.ndarray) -> np.ndarray:
        copy = volume.copy()
        copy.ravel()[voxels] = values
        return copy

    return Fused(
        changed(fused.labels, np.where(swap, boundary.rivals, boundary.winners)),
        changed(fused.confidence, votes * sure),
        changed(fused.runner_up, np.where(swap, boundary.winners, boundary.rivals)),
        changed(fused.runner_up_share, votes * (1 - sure)),
    )
