"""Deciding ambiguous voxels again, with the neighbours' votes and the structures' sizes in view.

Taking the largest share voxel by voxel leaves ragged edges, and wears small structures away against large ones.
"""

import itertools
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.options import Options, option

_CONTESTED_SHARE = 0.15  # a runner-up with less is never promoted
_LEAST_WEIGHT = 0.1  # of a neighbour, against the voxel's own
_USUAL_DOUBT = 0.14  # one less a structure's Dice, as the shares themselves predict it
_MOST_DOUBT = 4.0  # times `size_exponent`
_CHUNK = 1 << 14


def smooth_ambiguous_voxels(
    fused: Fused,
    *,
    sigma_voxels: float,
    size_exponent: float,
    lean_exponent: float | None = None,
    spacing_mm: ArrayLike = 1.0,
) -> Fused:
    """Weigh each contested voxel's two labels by their smoothed shares, times their volumes to `-size_exponent`.

    The two labels keep their total share, divided anew. A structure that is in much doubt gains further voxels, but no
    further share; `lean_exponent` says how many, in place of `size_exponent`. `sigma_voxels` is counted along the
    finest axis of `spacing_mm`.
    """
    if not sigma_voxels and not size_exponent:
        return fused
    shape = fused.labels.shape
    first, second = fused.labels.ravel(), fused.runner_up.ravel()
    first_share, second_share = fused.confidence.ravel(), fused.runner_up_share.ravel()
    sizes = np.bincount(first, minlength=int(second.max()) + 1) + 1.0
    contested = np.flatnonzero(second_share > _CONTESTED_SHARE)
    pairs, supports = np.stack([first[contested], second[contested]]), np.zeros((2, len(contested)), np.float32)
    for start in range(0, len(contested), _CHUNK):
        part = slice(start, start + _CHUNK)
        voxels, pair, support = contested[part], pairs[:, part], supports[:, part]
        steps = [
            {-1: -stride * (index > 0), 0: 0, 1: stride * (index < size - 1)}
            for index, size, stride in zip(
                np.unravel_index(voxels, shape), shape, (shape[1] * shape[2], shape[2], 1), strict=True
            )
        ]
        for (i, j, k), weight in _neighbours(sigma_voxels, spacing_mm):
            near = voxels + steps[0][i] + steps[1][j] + steps[2][k]
            support += (first[near] == pair) * (weight * first_share[near])
            support += (second[near] == pair) * (weight * second_share[near])
    # The less sure a structure is, the lower is the share at which a voxel adds to its expected Dice.
    lost = np.bincount(pairs[0], 1 - first_share[contested], len(sizes)) + np.bincount(
        pairs[1], second_share[contested], len(sizes)
    )
    doubt = np.clip(np.square(lost / (2 * sizes) / _USUAL_DOUBT) - 1, 0, _MOST_DOUBT)
    smaller = np.where(sizes[pairs[0]] < sizes[pairs[1]], pairs[0], pairs[1])
    lean = (sizes[pairs[0]] / sizes[pairs[1]]) ** (
        (size_exponent if lean_exponent is None else lean_exponent) * doubt[smaller]
    )
    return fused.decided(contested, supports * (sizes**-size_exponent).astype(np.float32)[pairs], lean)


def _neighbours(sigma_voxels: float, spacing_mm: ArrayLike) -> list[tuple[tuple[int, ...], np.float32]]:
    offsets = list(itertools.product((-1, 0, 1), repeat=3))
    steps = np.multiply(offsets, spacing_mm) / np.min(spacing_mm)
    weights = np.exp(-0.5 * np.square(steps).sum(axis=1) / max(sigma_voxels, 0.01) ** 2).astype(np.float32)
    return [(offset, weight) for offset, weight in zip(offsets, weights, strict=True) if weight >= _LEAST_WEIGHT]


def other_options(method: Options) -> dict[str, Any]:
    """Return a fusion's settings, less the two for ambiguous voxels."""
    return {name: value for name, value in asdict(method).items() if name not in ("smoothing_voxels", "size_exponent")}


def smoothing_option() -> float:
    return option(
        0.7, "Sigma over which label probabilities are smoothed at ambiguous voxels. 0 is none.", minimum=0, maximum=2
    )


def size_exponent_option() -> float:
    return option(
        0.05, "How much an ambiguous voxel leans to the smaller structure. 0 is not at all.", minimum=0, maximum=0.3
    )


def ambiguity_sentence(settings: Mapping[str, Any]) -> str:
    """Return, for the methods paragraph, what a fusion with these two settings did at ambiguous voxels."""
    sigma, exponent = settings.get("smoothing_voxels"), settings.get("size_exponent")
    done = {f"smoothed (sigma {sigma} voxels)": sigma, "weighted towards the smaller structure": exponent}
    steps = [words for words, amount in done.items() if amount]
    return f" At ambiguous voxels, label probabilities were then {' and '.join(steps)}." if steps else ""
