"""The expected Dice of each structure. Every run estimates it from its own votes; a validation sharpens that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Job, Labelling
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.quality.agreement import abstentions
from MultiAtlasSegLib.quality.evidence import known_mean

_RIDGE = 2.0  # in observations: it matters only where there are few
_FEWEST_ATLASES = 3
_ESTIMATE = (-0.21, 1.21, 0.31)  # a constant, and the weights of the posterior Dice and of the atlases' spread
SIGNS_VERSION = 3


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


def structure_signs(labelling: Labelling, agreement: np.ndarray) -> np.ndarray:
    """Return the features that predict each structure's Dice, of shape (codes, signs); NaN where it was not found.

    `agreement` (atlases, codes) is each atlas's Dice with the result. The first feature is an estimate in itself.
    """
    fused, count = labelling.fused, agreement.shape[1]
    labelled, contested = fused.labels != 0, fused.runner_up_share > 0
    codes = fused.labels[labelled].astype(np.intp)
    voxels = np.bincount(codes, minlength=count).astype(np.float64)
    voxels[voxels == 0] = np.nan
    won = np.bincount(codes, fused.confidence[labelled], count)
    lost = np.bincount(fused.runner_up[contested], fused.runner_up_share[contested], count)
    # The Dice that the label probabilities themselves expect. Some fusions are too sure, so the best atlas caps it.
    posterior = np.minimum(2 * won / (voxels + won + lost), np.fmax.reduce(agreement))
    mean = known_mean(agreement, axis=0)
    spread = np.sqrt(known_mean((agreement - mean) ** 2, axis=0))
    estimate = np.clip(_ESTIMATE[0] + _ESTIMATE[1] * posterior + _ESTIMATE[2] * spread, 0, 1)
    log_volume = np.log(voxels * labelling.subject.scan.grid.voxel_volume_mm3)
    return np.stack([estimate, mean, won / voxels, log_volume], axis=1)


def expected_dice(labelling: Labelling, agreement: np.ndarray) -> tuple[np.ndarray | None, str]:
    """Return the expected Dice by code, and in words where it comes from, or why there is none.

    It is NaN for a structure that too few atlases traced, unless a validation knows it.
    """
    model = stored_dice_model(labelling.job)
    if model is None and len(labelling.job.library) < _FEWEST_ATLASES:
        return None, f"none: it needs {_FEWEST_ATLASES} atlases or more"
    if model is None and len(labelling.atlases) < 2:
        return None, "none: this run fused one atlas, so it has no votes to compare; a validation would give one"
    signs = structure_signs(labelling, agreement)
    tracers = np.count_nonzero(~abstentions(labelling), axis=0)
    estimate = np.where(tracers < min(_FEWEST_ATLASES, len(labelling.atlases)), np.nan, np.nan_to_num(signs[:, 0]))
    if model is None:
        return estimate, "from the atlases' votes on this scan"
    sharpened = model.predict(signs)
    return np.where(np.isnan(sharpened), estimate, sharpened), "from the votes and a validation"


def method_hash(job: Job, structures: Sequence[int]) -> str:
    """Return what a run must share with a validation to use its figures. The job is as the stages resolved it."""
    return key_hash([job.settings.cache_key(), list(structures), bool(job.atlases.synthesised)])


def store_dice_model(model: DiceModel, library: AtlasLibrary, method: str, progress: Progress) -> None:
    Cache().put("expected-dice", SIGNS_VERSION, [library.content_hash, method], model.arrays, progress)


def stored_dice_model(job: Job) -> DiceModel | None:
    """Return the model from a validation of these structures, or else of all, with these atlases and this method."""
    for structures in dict.fromkeys([job.structures, ()]):
        key = [job.library.content_hash, method_hash(job, structures)]
        if arrays := Cache().get("expected-dice", SIGNS_VERSION, key):
            return DiceModel(arrays)
    return None
