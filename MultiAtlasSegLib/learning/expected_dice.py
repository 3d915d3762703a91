"""Predicting a structure's Dice from what a run can see of it, after a library was validated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

_RIDGE = 2.0  # in observations: it matters only where there are few


@dataclass(frozen=True, eq=False)
class DiceModel:
    """Each structure's mean Dice in the validation, moved by how far its signs lie from their means there.

    The slopes are shared by all structures, since one structure has only as many observations as there are atlases.
    """

    arrays: Mapping[str, np.ndarray]

    @classmethod
    def fit(cls, signs: np.ndarray, dice: np.ndarray) -> DiceModel:
        """Fit to `signs` (scans, codes, signs) and the true `dice` (scans, codes). NaN marks what is unknown."""
        known = np.isfinite(dice) & np.isfinite(signs).all(axis=2)
        counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        mean_dice = np.where(known, dice, 0).sum(axis=0) / counts
        mean_signs = np.where(known[..., None], signs, 0).sum(axis=0) / counts[:, None]
        x, y = (signs - mean_signs)[known], (dice - mean_dice)[known]
        moments = np.einsum("ni,nj->ij", x, x)
        ridge = np.diag(_RIDGE * moments.diagonal() / max(len(x), 1) + 1e-9)
        slopes = np.linalg.solve(moments + ridge, np.einsum("ni,n->i", x, y))
        return cls({"mean_dice": mean_dice, "mean_signs": mean_signs, "slopes": slopes})

    @property
    def mean_dice(self) -> np.ndarray:
        return self.arrays["mean_dice"]

    def predict(self, signs: np.ndarray) -> np.ndarray:
        """Return the expected Dice by code, from `signs` (codes, signs); NaN where the validation says nothing."""
        shift = ((signs - self.arrays["mean_signs"]) * self.arrays["slopes"]).sum(axis=1)
        return np.asarray(np.clip(self.mean_dice + shift, 0, 1))
