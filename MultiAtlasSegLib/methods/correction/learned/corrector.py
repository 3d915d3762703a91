"""A learned correction of a fusion's systematic errors, after Wang et al., NeuroImage 2011."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.ensemble import MEMBERS, Ensemble, train_ensemble
from MultiAtlasSegLib.methods.correction.learned.network import Questions, Scaling, probability
from MultiAtlasSegLib.methods.correction.learned.rivals import likeliest_two
from MultiAtlasSegLib.methods.fusion.ambiguous import smooth_ambiguous_voxels

Examples = Mapping[str, np.ndarray]

_CHUNK_VOXELS = 2048
_SIZE_POWER = 0.5  # how strongly small structures are favoured among the examples; 1 would give each as many
_LEAST_SIZE_VOXELS = 200
_EASY_SHARE = 0.03  # keeps some examples where the atlases are unanimous
_SMOOTHING_VOXELS = 0.5  # the networks decide each voxel alone
_LEAN_EXPONENT = 0.03


def draw_examples(
    boundary: Boundary, truth: np.ndarray, *, count: int, untraced: Collection[int] = (), seed: int = 0
) -> Examples:
    """Return about `count` of a boundary's questions, at most, with their answers from the true codes on its grid.

    The truth says nothing where one of the two labels is `untraced`. Each example has its `chances` of being drawn.
    """
    # The chance depends on what the networks see, never on the truth, so the odds between two labels stay true.
    sizes = np.maximum(boundary.counts, _LEAST_SIZE_VOXELS).astype(np.float64)
    weights = np.minimum(sizes[boundary.winners], sizes[boundary.rivals]) ** -_SIZE_POWER
    weights *= np.sqrt(boundary.priors + _EASY_SHARE)
    chances = np.bincount(boundary.voxels, weights)[boundary.voxels]
    for _ in range(8):
        chances = np.minimum(chances * count / max(chances.sum(), 1e-9), 1)
    # Each voxel of the grid has its own lot, so its rivals are drawn together, and a like fusion gives like examples.
    lots = np.random.default_rng(seed).random(truth.size, np.float32)[boundary.voxels]
    rows = np.flatnonzero(lots < chances)
    parts = [boundary.questions(part) for part in np.array_split(rows, len(rows) // _CHUNK_VOXELS + 1)]
    pairs, true = np.stack([boundary.winners[rows], boundary.rivals[rows]]), truth.ravel()[boundary.voxels[rows]]
    is_known = (pairs == true).any(axis=0) & ~np.isin(pairs, list(untraced)).any(axis=0)
    return {
        "features": np.concatenate([part.features for part in parts], dtype=np.float16),
        "kinds": np.concatenate([part.kinds for part in parts]),
        "log_odds": np.concatenate([part.log_odds for part in parts]),
        "answers": np.where(is_known, true == pairs[1], -1).astype(np.int8),
        "voxels": boundary.voxels[rows],
        "pairs": pairs,
        "true": true,
        "priors": boundary.priors[rows],
        "chances": chances[rows].astype(np.float32),
    }


def train_corrector(
    examples: Sequence[Sequence[Examples]],
    *,
    code_count: int,
    seed: int = 0,
    backend: Backend,
    progress: Progress | None = None,
) -> tuple[Ensemble, list[np.ndarray]]:
    """Learn when a boundary voxel belongs to a rival, from the examples of each image of each atlas.

    Also return the log odds of each atlas's first image, as given by a network that has not seen that atlas.
    """
    parts = [part for own in examples for part in own]
    scaling = Scaling.of([part["features"] for part in parts])
    packed = np.concatenate([scaling.packed(part["features"]) for part in parts])
    kinds, priors, answers = (np.concatenate([p[name] for p in parts]) for name in ("kinds", "log_odds", "answers"))
    sizes = [sum(len(part["answers"]) for part in own) for own in examples]
    folds = np.repeat(np.arange(len(examples)) % MEMBERS, sizes)
    questions = Questions(packed, kinds, priors)
    ensemble, unseen = train_ensemble(
        questions, answers, folds, scaling, kind_count=code_count, seed=seed, backend=backend, progress=progress
    )
    by_atlas = zip(np.split(unseen, np.cumsum(sizes)[:-1]), examples, strict=True)
    return ensemble, [log_odds[: len(own[0]["answers"])] for log_odds, own in by_atlas]


def gained_voxels(examples: Examples, log_odds: np.ndarray, code_count: int, ignored: Sequence[int] = ()) -> np.ndarray:
    """Estimate from an image's examples by how many voxels the correction changes each code's soft volume.

    Voxels whose true code is `ignored` do not count.
    """
    winners, rivals = examples["pairs"]
    weights = ~np.isin(examples["true"], ignored) / examples["chances"]
    rows, (first, second), lead = likeliest_two(examples["voxels"], winners, rivals, log_odds)
    after = moved_voxels(winners[rows], first, weights[rows], code_count)
    after += moved_voxels(first, second, weights[rows] * probability(-lead), code_count)
    return after - moved_voxels(winners, rivals, weights * examples["priors"], code_count)


def moved_voxels(givers: np.ndarray, takers: np.ndarray, amounts: np.ndarray, code_count: int) -> np.ndarray:
    """Return each code's change of volume when `amounts` pass from some codes to others."""
    return np.asarray(np.bincount(takers, amounts, code_count) - np.bincount(givers, amounts, code_count), np.float64)


def corrected(
    fused: Fused, boundary: Boundary, ensemble: Ensemble, *, backend: Backend, progress: Progress | None = None
) -> Fused:
    """Decide each boundary voxel anew. Its two likeliest labels share the votes that the first two had.

    Args:
        fused: The fusion to correct.
        boundary: Its boundary voxels, with their features.
        ensemble: From `train_corrector`.
    """
    if not len(boundary):
        return fused
    chunks = [slice(start, start + _CHUNK_VOXELS) for start in range(0, len(boundary), _CHUNK_VOXELS)]
    log_odds = np.concatenate(backend.map(lambda rows: ensemble.log_odds(boundary.questions(rows)), chunks, progress))
    return revised(fused, boundary, log_odds)


def revised(fused: Fused, boundary: Boundary, log_odds: np.ndarray) -> Fused:
    """Return the fusion with each rival given these log odds against the winner."""
    rows, (first, second), lead = likeliest_two(boundary.voxels, boundary.winners, boundary.rivals, log_odds)
    voxels, sure = boundary.voxels[rows], probability(lead)
    votes = np.minimum(fused.confidence.ravel()[voxels] + fused.runner_up_share.ravel()[voxels], 1)

    def changed(volume: np.ndarray, values: np.ndarray) -> np.ndarray:
        copy = volume.copy()
        copy.ravel()[voxels] = values
        return copy

    fused = Fused(
        changed(fused.labels, first),
        changed(fused.confidence, votes * sure),
        changed(fused.runner_up, second),
        changed(fused.runner_up_share, votes * (1 - sure)),
    )
    return smooth_ambiguous_voxels(
        fused,
        sigma_voxels=_SMOOTHING_VOXELS,
        size_exponent=0,
        lean_exponent=_LEAN_EXPONENT,
        spacing_mm=boundary.spacing_mm,
    )
