"""Supervised atlas correction (Khan et al., section 2.4)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def corrected_labels(own: np.ndarray, carried_back: Sequence[np.ndarray], structures: Sequence[int]) -> np.ndarray:
    """Return the commonest code among an atlas's own and the training scans', all on one grid. Its own wins a tie.

    Only the `structures` were registered, so a voxel that has none of them, before or after, keeps its code.
    """
    votes = np.stack([own, *carried_back])
    disputed = (votes != own).any(axis=0) & np.isin(votes, structures).any(axis=0)
    votes = votes[:, disputed]
    counts = np.stack([(votes == vote).sum(axis=0) for vote in votes])
    winners = votes[counts.argmax(axis=0), np.arange(votes.shape[1])]
    corrected = own.copy()
    corrected[disputed] = np.where(np.isin(winners, structures) | np.isin(votes[0], structures), winners, votes[0])
    return corrected
