"""What a worker does for one trial of a validation: label one atlas from the others by one recipe, and score it."""

import json
import time
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.cache_entries import Arrays
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.scores import Score, score_labels
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.labelling import label_held_out, make_job
from MultiAtlasSegLib.pipeline.outcome import soft_volumes_of
from MultiAtlasSegLib.pipeline.segment import run_record
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.quality.agreement import tracers_agreement
from MultiAtlasSegLib.quality.expected_dice import method_hash, structure_signs

_MEASURES = tuple(member.name for member in fields(Score) if member.name not in ("label", "name"))


@dataclass(frozen=True)
class Plan:
    """All that the trials have in common. `structures` are codes."""

    library_folder: Path
    atlas_ids: tuple[str, ...]
    library_hash: str
    structures: tuple[int, ...]
    backend: str
    threads: int


@dataclass(frozen=True)
class Task:
    """`fold` are the atlases that are left out together, `atlas` among them."""

    settings: Settings
    atlas: str
    fold: tuple[str, ...]


def open_plan(plan: Plan) -> tuple[Plan, AtlasLibrary, Backend]:
    """Load the library, once a worker, and make sure that the worker sees what the validation saw."""
    library = AtlasLibrary(plan.library_folder).subset(only=plan.atlas_ids)
    backend = Backend.choose(plan.backend, plan.threads)
    library.prepare(backend)
    if library.content_hash != plan.library_hash:
        raise InputError(f"{plan.library_folder} changed during the validation, or differs on a worker. Run it again.")
    return plan, library, backend


def run_trial(opened: tuple[Plan, AtlasLibrary, Backend], task: Task, progress: Progress) -> Arrays:
    """Return a trial's outcome as arrays, which the cache can hold."""
    plan, library, backend = opened
    job, start = make_job(library, task.settings, backend, plan.structures), time.perf_counter()
    labelling = label_held_out(job, task.atlas, progress.part(0, 0.9), without=task.fold)
    seconds = time.perf_counter() - start

    resolved, truth = labelling.job, library.load(task.atlas).labels
    codes, within = labelling.codes_on(truth.grid), None
    if ignored := library.table.ignored_codes:
        is_traced = ~np.isin(truth.voxels, ignored)
        codes, truth = (each.with_voxels(each.voxels * is_traced) for each in (codes, truth))
        within = None if is_traced.all() else Scan(is_traced, truth.grid)
    scores = score_labels(codes, truth, ids=resolved.structures or None, progress=progress.part(0.9, 1))
    asked = set(resolved.structures or range(1, library.table.code_count))
    traced = sorted(asked - {*ignored, *library.tracing(backend).abstains_on(task.atlas)})
    scores = [score for score in scores if score.label in traced]
    is_found = np.isin(traced, [score.label for score in scores if score.volume_mm3])  # else volumes.csv has 0
    agreement = tracers_agreement(labelling)
    inputs = {"library": {"name": library.folder.name, "sha256": library.content_hash}}
    return {
        "codes": np.array([score.label for score in scores], np.int64),
        "measures": np.array([[getattr(score, name) for name in _MEASURES] for score in scores], np.float64),
        "traced_codes": np.array(traced, np.int64),
        "soft_volumes_mm3": soft_volumes_of(labelling, within)[traced] * is_found,
        "signs": structure_signs(labelling, agreement),
        "method": np.array([method_hash(resolved, resolved.structures)]),
        "seconds": np.array([seconds]),
        "record": np.array([json.dumps(run_record(inputs, task.settings, [labelling], (), (), ()), default=_plain)]),
    }


def trial_scores(outcome: Arrays, library: AtlasLibrary) -> list[Score]:
    """Return an outcome's scores, with the library's ids and names."""
    labels = map(library.table.by_code, outcome["codes"].tolist())
    return [
        Score(label=label.id, name=label.name, **dict(zip(_MEASURES, values, strict=True)))
        for label, values in zip(labels, outcome["measures"].tolist(), strict=True)
    ]


def trial_soft_volumes(outcome: Arrays, library: AtlasLibrary) -> dict[int, float]:
    """Return an outcome's soft volumes in cubic millimetres, by the library's ids."""
    ids = library.table.decode(outcome["traced_codes"]).tolist()
    return dict(zip(ids, outcome["soft_volumes_mm3"].tolist(), strict=True))


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
