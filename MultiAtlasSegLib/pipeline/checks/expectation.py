"""The expected Dice of each structure: `validate` learns it, and later runs with the same method look it up."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.learning.expected_dice import DiceModel
from MultiAtlasSegLib.pipeline.checks.evidence import known_mean
from MultiAtlasSegLib.pipeline.job import Job
from MultiAtlasSegLib.pipeline.keys import settings_key
from MultiAtlasSegLib.pipeline.labelling import Labelling

SIGNS_VERSION = 1


def structure_signs(labelling: Labelling, agreement: np.ndarray) -> np.ndarray:
    """Return what tells of each structure's accuracy, of shape (codes, signs); NaN for a structure that was not found.

    `agreement` is each atlas's Dice with the result.
    """
    fused, count = labelling.fused, agreement.shape[1]
    labelled = fused.labels != 0
    codes = fused.labels[labelled].astype(np.intp)
    voxels = np.bincount(codes, minlength=count).astype(np.float64)
    voxels[voxels == 0] = np.nan
    confidence = np.bincount(codes, fused.confidence[labelled], count) / voxels
    log_volume = np.log(voxels * labelling.subject.scan.grid.voxel_volume_mm3)
    return np.stack([known_mean(agreement, axis=0), confidence, log_volume], axis=1)


def method_hash(job: Job, structures: Sequence[int]) -> str:
    """Return what a run must share with a validation to use its figures. The job is as the stages resolved it."""
    return key_hash([settings_key(job.settings), list(structures), "contrast" in job.log.methods])


def store_dice_model(model: DiceModel, library: AtlasLibrary, method: str, progress: Progress) -> None:
    Cache().put("expected-dice", SIGNS_VERSION, [library.content_hash, method], model.arrays, progress)


def stored_dice_model(job: Job) -> DiceModel | None:
    """Return the model from a validation of these structures, or else of all, with these atlases and this method."""
    for structures in dict.fromkeys([job.structures, ()]):
        key = [job.library.content_hash, method_hash(job, structures)]
        if arrays := Cache().get("expected-dice", SIGNS_VERSION, key):
            return DiceModel(arrays)
    return None
