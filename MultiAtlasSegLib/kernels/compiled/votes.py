"""Twins of `reference.votes`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import kernel


@kernel
def tally(labels: np.ndarray, weights: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    atlases, count = labels.shape
    codes, shares = np.zeros((2, count), np.uint16), np.zeros((2, count), np.float32)
    votes, total = np.zeros(1 << 16), weights.sum()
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
    return codes, shares
