"""Validating a library: each atlas is labelled from the others, and scored on its own labels."""

import contextlib
import json
import math
import os
import statistics
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.cache_entries import Arrays
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.scores import mean_dice
from MultiAtlasSegLib.io.atomic import check_output_folder, staged_outputs
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.segment import structure_codes
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.training import learns
from MultiAtlasSegLib.quality.expected_dice import SIGNS_VERSION, DiceModel, store_dice_model
from MultiAtlasSegLib.report.validation import Trial, validation_report
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from MultiAtlasSegLib.study.validation_worker import Plan, Task, open_plan, run_trial, trial_scores

SCORES_NAME, REPORT_NAME = "scores.csv", "report.html"
SCORE_COLUMNS = ("recipe", "atlas", "label", "name", "dice", "mad_mm", "hausdorff_mm")

_TRIAL_VERSION = 1
_TRAINING_FOLDS = 3
_FEWEST_FOR_EXPECTED_DICE = 3
_OTHER_RESULTS = ("run.json", "volumes.csv")  # their report.html would be replaced

Outcomes = Mapping[Task, Arrays | Failure]


def validate(
    library: AtlasLibrary,
    output: StrPath,
    *,
    recipes: Sequence[Settings],
    structures: Iterable[str | int] = (),
    folds: int | None = None,
    spread: Spread | None = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> list[Trial]:
    """Run the trials that the cache lacks, write scores.csv and report.html, and store the expected Dice.

    All recipes get the same folds, so that their scores pair up.
    """
    progress, spread = progress or Progress(), spread or Spread()
    recipes = list({settings.recipe_name: _with_absolute_paths(settings) for settings in recipes}.values())
    folds = _fold_count(library, recipes, folds, progress)
    _check_output(output, library)
    compute, warnings = Backend.choose(backend, spread.threads_each(threads)), []
    opening = progress.also(lambda event: warnings.append(event.text) if event.kind == "warning" else None)
    library.prepare(compute, opening.part(0, 0.02, "Reading the atlases"))
    for alike in _same_images(library):
        opening.warn(
            f"atlases {', '.join(alike)} have the same image, which flatters their scores. Exclude all but one."
        )
    codes = structure_codes(structures, library.table)
    plan = Plan(library.folder, library.ids, library.content_hash, codes, compute.name, compute.threads)

    tasks = [
        Task(settings, name, fold)
        for name, fold in split_into_folds(library.ids, folds).items()
        for settings in recipes
    ]
    outcomes = _run_all(tasks, plan, library, spread, progress.part(0.02, 0.99, "Validating"))
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, Failure)]
    if len(failures) == len(tasks) and all(failure.refused for failure in failures):
        raise InputError(failures[0].cause)

    step = progress.part(0.99, 1, "Writing the report")
    trials, records = [], {}
    for settings in recipes:
        own = {task: outcomes[task] for task in sorted(tasks, key=lambda t: t.atlas) if task.settings == settings}
        trials += [_trial(task, outcome, library) for task, outcome in own.items()]
        if finished := [outcome for outcome in own.values() if not isinstance(outcome, Failure)]:
            records[settings.recipe_name] = json.loads(str(finished[0]["record"][0])) | {"recipe": settings.recipe_name}
            _learn_expected_dice(finished, library, step)
    page = validation_report(
        trials,
        library.table,
        library=library.folder.name,
        records=records,
        findings=warnings,
        folds=folds if folds < len(library) else None,
    )
    with staged_outputs(output, owned=(SCORES_NAME, REPORT_NAME), marker=SCORES_NAME, progress=step) as staging:
        write_csv(staging / SCORES_NAME, SCORE_COLUMNS, _score_rows(trials))
        write_text(staging / REPORT_NAME, page)
    return trials


def split_into_folds(ids: Sequence[str], count: int) -> dict[str, tuple[str, ...]]:
    """Deal the atlases out in turn, and return each one's fold. Those of one fold follow each other."""
    return {name: tuple(ids[first::count]) for first in range(count) for name in ids[first::count]}


def _fold_count(library: AtlasLibrary, recipes: Sequence[Settings], folds: int | None, progress: Progress) -> int:
    if len(library) < 2:
        raise InputError(f"validation needs two atlases or more, and {library.folder} has one in use. Add another.")
    if folds is not None:
        if not 2 <= folds <= len(library):
            raise SettingsError(f"the number of folds must be from 2 to {len(library)}, the atlases; received {folds}.")
        return folds
    learning = [settings.recipe_name for settings in recipes if learns(settings)]
    if not learning or len(library) <= 2 * _TRAINING_FOLDS:  # larger folds would leave too few to learn from
        return len(library)
    progress.note(
        f"Using {_TRAINING_FOLDS} folds, since {learning[0]} is trained anew for each. "
        f"--folds {len(library)} leaves out one atlas at a time."
    )
    return _TRAINING_FOLDS


def _with_absolute_paths(settings: Settings) -> Settings:
    """A worker may have another working directory."""
    return settings.with_values({key: path for key, (path, _) in settings.named_files().items()})


def _check_output(output: StrPath, library: AtlasLibrary) -> None:
    check_output_folder(output, names=(SCORES_NAME, REPORT_NAME), inputs=library.files)
    if any(os.path.exists(os.path.join(output, name)) for name in _OTHER_RESULTS):
        raise InputError(f"{output} holds a segmentation, whose report would be lost. Choose another output folder.")


def _same_images(library: AtlasLibrary) -> list[list[str]]:
    by_image: dict[str, list[str]] = {}
    for name in library.ids:
        by_image.setdefault(library.image_hash(name), []).append(name)
    return [names for names in by_image.values() if len(names) > 1]


def _run_all(tasks: Sequence[Task], plan: Plan, library: AtlasLibrary, spread: Spread, progress: Progress) -> Outcomes:
    def key(task: Task) -> object:
        method = [task.settings.cache_key(), plan.structures, plan.backend, SIGNS_VERSION]
        return [plan.library_hash, method, task.atlas, task.fold]

    cache = Cache()
    outcomes: dict[Task, Arrays | Failure] = {
        task: found for task in tasks if (found := cache.get("trial", _TRIAL_VERSION, key(task)))
    }
    if outcomes:
        progress.note(f"{len(outcomes)} of {len(tasks)} trials are finished and unchanged.")
    waiting = [task for task in tasks if task not in outcomes]
    arriving = run_jobs(run_trial, waiting, setup=partial(open_plan, plan), spread=spread, progress=progress)
    with contextlib.closing(arriving):
        for task, outcome in arriving:
            outcomes[task], name = outcome, f"{task.settings.recipe_name}, atlas {task.atlas}"
            if isinstance(outcome, Failure):
                progress.warn(f"{name} has no result: {outcome.cause}")
                continue
            cache.put("trial", _TRIAL_VERSION, key(task), outcome, progress)
            dice = mean_dice(trial_scores(outcome, library))
            progress.note(f"{name}: mean Dice {dice:.3f} ({len(outcomes)} of {len(tasks)})")
    return outcomes


def _trial(task: Task, outcome: Arrays | Failure, library: AtlasLibrary) -> Trial:
    if isinstance(outcome, Failure):
        return Trial(task.settings.recipe_name, task.atlas, cause=outcome.cause)
    return Trial(task.settings.recipe_name, task.atlas, trial_scores(outcome, library), float(outcome["seconds"][0]))


def _learn_expected_dice(outcomes: Sequence[Arrays], library: AtlasLibrary, progress: Progress) -> None:
    method = statistics.mode(str(outcome["method"][0]) for outcome in outcomes)
    outcomes = [outcome for outcome in outcomes if outcome["method"][0] == method]
    if len(outcomes) < _FEWEST_FOR_EXPECTED_DICE:
        return
    dice = np.full((len(outcomes), library.table.code_count), np.nan)
    for row, outcome in zip(dice, outcomes, strict=True):
        for score in trial_scores(outcome, library):
            if score.reference_volume_mm3 > 0:
                row[library.table.code(score.label)] = score.dice
    store_dice_model(DiceModel.fit(np.stack([each["signs"] for each in outcomes]), dice), library, method, progress)


def _score_rows(trials: Sequence[Trial]) -> Iterable[Sequence[object]]:
    for trial in trials:
        for score in trial.scores:
            values = (score.dice, score.mad_mm, score.hausdorff_mm)
            cells = (None if math.isnan(value) else round(value, 4) for value in values)
            yield (trial.recipe, trial.atlas, score.label, score.name, *cells)
