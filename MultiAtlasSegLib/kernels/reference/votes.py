"""Counting votes. A tally is `(codes, shares)`, each of shape (2, n): the winner, then the runner-up."""

import numpy as np


def tally(labels: np.ndarray, weights: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count uint16 `labels` (atlases, n) with one float64 weight per atlas.

    Between labels with equal votes, the one whose atlas has the most float32 `evidence` (atlases, n) there wins.
    """
    count = labels.shape[1]
    codes, shares = np.zeros((2, count), np.uint16), np.zeros((2, count), np.float32)
    votes = np.zeros(labels.shape)
    for row, weight in zip(labels, weights, strict=True):
        votes += weight * (labels == row)
    columns = np.arange(count)
    for place in range(2):
        most = votes.max(axis=0)
        chosen = np.where(votes == most, evidence, -np.inf).argmax(axis=0)
        codes[place] = np.where(most > 0, labels[chosen, columns], codes[0])
        shares[place] = most / weights.sum()
        votes[labels == codes[place]] = 0
    return codes, shares
