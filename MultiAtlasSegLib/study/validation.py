"""Validating a library: each atlas is labelled from the others, and scored on its own labels."""

import contextlib
import json
import os
import statistics
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.cache_entries import Arrays
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.blas import one_blas_thread
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.rows import Rows
from MultiAtlasSegLib.evaluation.scores import Score, mean_dice
from MultiAtlasSegLib.evaluation.trials import Trial, volume_agreements
from MultiAtlasSegLib.io.atomic import check_output_folder, staged_outputs
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.segment import structure_codes
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.training import learns
from MultiAtlasSegLib.quality.expected_dice import SIGNS_VERSION, DiceModel, store_dice_model
from MultiAtlasSegLib.report.validation import validation_report
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from MultiAtlasSegLib.study.validation_tables import AGREEMENT_COLUMNS, SCORE_COLUMNS, agreement_rows, score_rows
from MultiAtlasSegLib.study.validation_worker import Plan, Task, open_plan, run_trial, trial_scores, trial_soft_volumes

SCORES_NAME, AGREEMENT_NAME, REPORT_NAME = "scores.csv", "agreement.csv", "report.html"

_OUTPUTS = (SCORES_NAME, AGREEMENT_NAME, REPORT_NAME)
_TRIAL_VERSION = 3
_TRAINING_FOLDS = 3
_FEWEST_FOR_EXPECTED_DICE = 3
_OTHER_RESULTS = ("run.json", "volumes.csv")  # their report.html would be replaced

Outcomes = Mapping[Task, Arrays | Failure]


class Trials(list[Trial]):
    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame, with a row for each recipe, atlas and label."""
        frame = Rows(Score, (score for trial in self for score in trial.scores)).to_dataframe()
        for place, column in enumerate(("recipe", "atlas")):
            frame.insert(place, column, [getattr(trial, column) for trial in self for _ in trial.scores])
        return frame


@one_blas_thread()
def validate(
    library: StrPath | AtlasLibrary,
    output: StrPath,
    *,
    recipes: Sequence[Settings | str] | Settings | str = "default",
    structures: Iterable[str | int] = (),
    folds: int | None = None,
    spread: Spread | None = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> Trials:
    """Label each atlas from the others, write the tables and the report, and store the expected Dice.

    Trials that the cache holds are not run again.

    Args:
        library: A library's folder or pack, a name in the catalog, or an `AtlasLibrary`.
        output: The folder for scores.csv, agreement.csv and report.html.
        recipes: Names or `Settings`, one for each recipe. All get the same folds, so that their scores pair up.
        structures: Names or ids. Only these are labelled and scored. Default: all.
        folds: Default: one atlas at a time, or 3 folds if a recipe trains.
        spread: Where the trials run. Default: in this process.
        threads: Default: every core.
        backend: `numba`, `numpy`, or `auto` for the first where it is installed.
        progress: Receives progress, notes and warnings, and can cancel the work.
    """
    progress, spread = progress or Progress(), spread or Spread()
    library = library if isinstance(library, AtlasLibrary) else AtlasLibrary(library)
    compared = _distinct([recipes] if isinstance(recipes, str | Settings) else recipes)
    folds = _fold_count(library, compared, folds, progress)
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
        for settings in compared
    ]
    outcomes = _run_all(tasks, plan, library, spread, progress.part(0.02, 0.99, "Validating"))
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, Failure)]
    if len(failures) == len(tasks) and all(failure.refused for failure in failures):
        raise InputError(failures[0].cause)

    step = progress.part(0.99, 1, "Writing the report")
    trials, records = [], {}
    for settings in compared:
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
    with staged_outputs(output, owned=_OUTPUTS, marker=SCORES_NAME, progress=step) as staging:
        write_csv(staging / SCORES_NAME, SCORE_COLUMNS, score_rows(trials))
        write_csv(staging / AGREEMENT_NAME, AGREEMENT_COLUMNS, agreement_rows(volume_agreements(trials, library.table)))
        write_text(staging / REPORT_NAME, page)
    return Trials(trials)


def split_into_folds(ids: Sequence[str], count: int) -> dict[str, tuple[str, ...]]:
    """Deal the atlases out in turn, and return each one's fold. Those of one fold follow each other."""
    return {name: tuple(ids[first::count]) for first in range(count) for name in ids[first::count]}


def _distinct(recipes: Iterable[Settings | str]) -> list[Settings]:
    """The tables tell recipes apart by their names alone."""
    by_name: dict[str, Settings] = {}
    for recipe in recipes:
        settings = _with_absolute_paths(Settings.recipe(recipe) if isinstance(recipe, str) else recipe)
        if by_name.setdefault(settings.recipe_name, settings) != settings:
            raise SettingsError(
                f"two different settings are both of the recipe {settings.recipe_name}. Validate each into a folder "
                "of its own."
            )
    if not by_name:
        raise SettingsError("no recipe was given. Name one, such as default.")
    return list(by_name.values())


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
    check_output_folder(output, names=_OUTPUTS, inputs=library.files)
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
    scores, soft_mm3 = trial_scores(outcome, library), trial_soft_volumes(outcome, library)
    return Trial(task.settings.recipe_name, task.atlas, scores, float(outcome["seconds"][0]), None, soft_mm3)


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
