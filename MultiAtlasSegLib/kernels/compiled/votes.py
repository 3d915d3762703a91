"""Twins of `reference.votes`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import loop


def tally(labels: np.ndarray, weights: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, shares = np.zeros((2, labels.shape[1]), np.uint16), np.zeros((2, labels.shape[1]), np.float32)
    _count(labels, weights, float(weights.sum()), evidence, codes, shares, np.zeros(1 << 16))
    return codes, shares


@loop
def _count(
    labels: np.ndarray,
    weights: np.ndarray,
    total: float,
    evidence: np.ndarray,
    codes: np.ndarray,
    shares: np.ndarray,
    votes: np.ndarray,
) -> None:
    atlases, count = labels.shape
    for n in range(count):
        for atlas in range(atlases):
            votes[labels[atlas, n]] += weights[atlas]
        for place in range(2):
            most, strongest, code = 0.0, np.float32(0), codes[0, n]
            for atlas in range(atlases):
                vote = votes[labels[atlas, n]]
                if vote > most or (vote == most and most > 0 and evidence[atlas, n] > strongest):
                    most, strongest, code = vote, evidence[atlas, n], labels[atlas, n]
            codes[place, n], shares[place, n] = code, most / total
            votes[code] = 0
        for atlas in range(atlases):
            votes[labels[atlas, n]] = 0
