"""Tuning a recipe's settings to a library, within a given time."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache, key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.blas import one_blas_thread
from MultiAtlasSegLib.core.errors import Cancelled, InputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.scores import mean_dice
from MultiAtlasSegLib.io.atomic import check_output_folder
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.registry import NONE
from MultiAtlasSegLib.methods.tunable import Change, changes_to_try
from MultiAtlasSegLib.pipeline.segment import structure_codes
from MultiAtlasSegLib.pipeline.setting_values import Value, toml_literal
from MultiAtlasSegLib.pipeline.settings import FORMAT_VERSION, Settings
from MultiAtlasSegLib.pipeline.training import learns
from MultiAtlasSegLib.study.jobs import Failure, attempt
from MultiAtlasSegLib.study.tuning_search import FEWEST_ATLASES, LEAST_GAIN, Choice, OutOfTime, Search, search
from MultiAtlasSegLib.study.validation import split_into_folds
from MultiAtlasSegLib.study.validation_worker import Plan, Task, run_trial, trial_scores

_TRIAL_VERSION = 2
_TRAINING_FOLDS = 3


@dataclass(frozen=True)
class Tuning:
    """`settings` are the given ones with the `changes`, of which there are none where the gain is noise.

    `gain` is in mean Dice over `default_dice`, on `atlases` when they did not choose, and `interval` is its 95%
    confidence interval. Both are NaN if no change was tried. `summary` says all this in sentences.
    """

    settings: Settings
    changes: Mapping[str, Value]
    atlases: tuple[str, ...]
    default_dice: float
    gain: float
    interval: tuple[float, float]
    summary: tuple[str, ...]


@one_blas_thread()
def tune_settings(
    atlases: StrPath | AtlasLibrary,
    output: StrPath | None = None,
    *,
    minutes: float = 30,
    settings: Settings | str = "default",
    keep: Collection[str] = (),
    structures: Iterable[str | int] = (),
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> Tuning:
    """Choose a few settings for a library by cross-validation. Finished trials are cached, so a rerun gets further.

    Args:
        atlases: A library's folder or pack, a name in the catalog, or an `AtlasLibrary`.
        output: The settings file to write, if any.
        minutes: The time that it may take. A trial that is running then is stopped.
        settings: A recipe's name, or the `Settings` to start from.
        keep: The keys of settings that must stay as they are.
        structures: Names or ids. Only these are labelled and scored. Default: all.
        threads: Default: every core.
        backend: `numba`, `numpy`, or `auto` for the first where it is installed.
        progress: Receives progress, notes and warnings, and can cancel the work.
    """
    if not 0 < minutes < math.inf:
        raise SettingsError(f"the time for tuning must be a number of minutes above 0; received {minutes}.")
    progress = progress or Progress()
    clock = _Clock(60 * minutes, progress)
    settings = Settings.recipe(settings) if isinstance(settings, str) else settings
    library = atlases if isinstance(atlases, AtlasLibrary) else AtlasLibrary(atlases)
    if len(library) < FEWEST_ATLASES:
        raise InputError(
            f"tuning needs {FEWEST_ATLASES} atlases or more to tell a gain from noise, and {library.folder} has "
            f"{len(library)} in use. Keep the recipe's settings, or add atlases."
        )
    if output is not None:
        _check_output(Path(output), library)
    kept = {key.strip().lower().replace("-", "_") for key in keep}
    changes = [change for change in changes_to_try(settings, library) if change.key not in kept]
    if not changes:
        raise SettingsError("these methods have no setting left to tune. Choose another recipe, or fix fewer settings.")
    compute = Backend.choose(backend, threads)
    library.prepare(compute, progress.part(0, 0, "Reading the atlases"))
    codes = structure_codes(structures, library.table)
    plan = Plan(library.folder, library.ids, library.content_hash, codes, compute.name, compute.threads)

    uncorrected = settings.with_values({"correction.method": NONE})  # it would be trained anew for every trial
    trials = _Trials(uncorrected, (plan, library, compute), clock, progress)
    found = search(changes, sorted(library.ids, key=key_hash), trials)  # neighbours by name are often alike
    if not found.atlases and trials.failures:
        raise InputError(f"no atlas could be labelled from the others: {trials.failures[0]}")
    if found.gain is None and clock.cancelled:
        progress.warn(f"{minutes:g} minutes were too few to try any change. Run it again, and it goes on from here.")

    chosen = dict(found.choice)
    tuning = Tuning(
        settings.with_values(chosen),
        chosen,
        found.atlases,
        found.default_dice,
        found.gain.mean_difference if found.gain else math.nan,
        found.gain.interval if found.gain else (math.nan, math.nan),
        _summary(found, len(library), corrected=uncorrected != settings),
    )
    if output is not None:
        write_text(output, _settings_file(tuning, found))
    progress.update(1)
    return tuning


class _Clock(Progress):
    """A silent progress that is cancelled when the time is up, and moves the outer one as the time passes."""

    def __init__(self, seconds: float, outer: Progress) -> None:
        self._end, self._outer, self._shown = monotonic() + seconds, outer, outer
        super().__init__(lambda event: self._shown.update(1 - self.seconds_left() / seconds))

    def seconds_left(self) -> float:
        return self._end - monotonic()

    def announce(self, stage: str) -> None:
        self._shown = self._outer.part(0, 1, stage)

    @property
    def cancelled(self) -> bool:
        return self._outer.cancelled or self.seconds_left() <= 0


class _Trials:
    """Labels atlases from the others, as a validation does, and keeps each score in the cache."""

    def __init__(
        self, settings: Settings, opened: tuple[Plan, AtlasLibrary, Backend], clock: _Clock, progress: Progress
    ) -> None:
        self._settings, self._opened, self._clock, self._progress = settings, opened, clock, progress
        ids = opened[1].ids
        self._folds = split_into_folds(ids, _TRAINING_FOLDS if learns(settings) else len(ids))
        self._done: dict[tuple[frozenset[Change], str], list[float]] = {}
        self.seconds_left = clock.seconds_left
        self.failures: list[str] = []

    def dice(self, choice: Choice, atlas: str) -> float:
        if (frozenset(choice), atlas) not in self._done:
            self._done[frozenset(choice), atlas] = self._run(choice, atlas)
        return self._done[frozenset(choice), atlas][0]

    def seconds(self, choice: Choice, atlas: str) -> float:
        return self._done[frozenset(choice), atlas][1]

    def _run(self, choice: Choice, atlas: str) -> list[float]:
        plan, library, _ = self._opened
        task = Task(self._settings.with_values(dict(choice)), atlas, self._folds[atlas])
        key = [plan.library_hash, task.settings.cache_key(), plan.structures, plan.backend, atlas, task.fold]
        self._progress.check()
        if stored := Cache().get("tuning-trial", _TRIAL_VERSION, key):
            return list(stored["figures"].tolist())
        name = f"atlas {atlas} with {_assignments(choice) or 'the given settings'}"
        self._clock.announce(f"Tuning: {name}")
        start = self.seconds_left()
        try:
            self._clock.check()
            outcome = attempt(run_trial, self._opened, task, self._clock)
        except Cancelled:
            self._progress.check()
            raise OutOfTime from None
        if isinstance(outcome, Failure):
            self.failures.append(outcome.cause)
            self._progress.warn(f"{name} has no result: {outcome.cause}")
            return [math.nan, 0.0]
        figures = [mean_dice(trial_scores(outcome, library)), start - self.seconds_left()]
        Cache().put("tuning-trial", _TRIAL_VERSION, key, {"figures": np.array(figures)}, self._progress)
        return figures


def _check_output(output: Path, library: AtlasLibrary) -> None:
    if output.suffix.lower() != ".toml" or output.is_dir():
        raise InputError(f"{output} cannot be a settings file. Give a file's name that ends in .toml.")
    check_output_folder(output.parent, names=[output.name], inputs=library.files)


def _assignments(choice: Choice) -> str:
    return ", ".join(f"{key} = {toml_literal(value)}" for key, value in choice)


def _summary(found: Search, atlas_count: int, *, corrected: bool) -> tuple[str, ...]:
    if found.gain is None:
        return ("No change with any effect was tried to the end, so the settings stay as they were.",)
    gain, (low, high) = found.gain.mean_difference, found.gain.interval
    if found.choice:
        verdict = f"Chosen: {_assignments(found.choice)}."
    else:
        cause = f"is under {LEAST_GAIN}" if low > 0 else "is a loss" if high < 0 else "cannot be told from noise"
        verdict = f"That {cause}, so the settings stay as they were."
    return (
        f"Changes tried: {len(found.tried)}, each on {len(found.atlases)} of the {atlas_count} atlases"
        f"{', without the correction' * corrected}.",
        f"Mean Dice on folds that did not choose: {found.default_dice:.3f} as given, {found.default_dice + gain:.3f} "
        f"tuned. The gain is {gain:+.4f} (95% interval {low:+.4f} to {high:+.4f}).",
        verdict,
        *(["The time ended before all was tried. Run it again, and it gets further."] if found.hurried else []),
    )


def _settings_file(tuning: Tuning, found: Search) -> str:
    """Only what differs from the recipe is written, so that all else follows the recipe in later releases."""
    settings, recipe = tuning.settings, Settings.recipe(tuning.settings.recipe_name).values()
    lines = [f"# {sentence}" for sentence in tuning.summary]
    lines += [f"format_version = {FORMAT_VERSION}", f"recipe = {toml_literal(settings.recipe_name)}"]
    lines += [f"{key} = {toml_literal(value)}" for key, value in settings.values().items() if value != recipe[key]]
    if found.tried:
        lines += ["", "# The gain of each change alone. These figures chose, so the best of them are too high."]
        ranked = sorted(found.tried.items(), key=lambda pair: -pair[1])
        lines += [f"# {gain:+.4f}  {_assignments((change,))}" for change, gain in ranked]
    return "\n".join(lines) + "\n"
