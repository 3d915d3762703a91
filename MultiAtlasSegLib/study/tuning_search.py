"""Choosing settings by nested cross-validation. It sees scores and a clock, and no image.

Each change is scored alone, on the same atlases. A choice is the best value of each setting that helps. The atlases are
dealt into folds, and each fold is scored with the choice that the other folds made. So the gain is that of the whole
procedure on atlases that did not choose, which the best of many noisy scores would overstate.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from MultiAtlasSegLib.evaluation.statistics import PairedTest, paired_test
from MultiAtlasSegLib.methods.tunable import Change

FEWEST_ATLASES = 4
LEAST_GAIN = 0.002  # in mean Dice: less is not worth a settings file, however sure

_FOLDS = 5
_FIRST_ATLASES = 6  # with fewer, hardly any gain can be told from noise
_LEAST_STEP = 0.0005  # what one change must add to be chosen
_IDLE_AFTER = 3  # a change that leaves this many atlases' scores as they were has no effect on this library
_CHANGE_COST = 0.6  # of a trial of the defaults, on average: many changes reuse its registrations

Choice = tuple[Change, ...]
Gains = Mapping[Change, np.ndarray]  # over the defaults, for each atlas


class OutOfTime(Exception):
    """The time ended before a trial did."""


class Trials(Protocol):
    def dice(self, choice: Choice, atlas: str) -> float:
        """Return an atlas's mean Dice when it is labelled from the others; NaN if that fails. May raise `OutOfTime`."""

    def seconds(self, choice: Choice, atlas: str) -> float:
        """Return how long a finished trial took, whenever it was run."""

    def seconds_left(self) -> float: ...


@dataclass(frozen=True)
class Search:
    """`choice` is empty where the defaults stay. `gain` is None if there was no time to try a change.

    `default_dice` is the mean over `atlases`. `tried` gives each change's mean gain alone, on atlases that chose.
    One that was `hurried` lacked the time for some change, or to combine them.
    """

    choice: Choice
    atlases: tuple[str, ...]
    default_dice: float
    gain: PairedTest | None
    tried: Mapping[Change, float]
    hurried: bool


def search(changes: Sequence[Change], atlases: Sequence[str], trials: Trials) -> Search:
    """Try as many of the changes as time allows, in their order, on as many of the atlases, in theirs."""
    defaults = _default_scores(atlases, len(changes), trials)
    names = tuple(defaults)
    default_dice = float(np.mean(list(defaults.values()))) if defaults else math.nan
    gains: dict[Change, np.ndarray] = {}
    hurried = False
    try:
        for change in changes if len(names) >= FEWEST_ATLASES else ():
            if (gain := _gain_of(change, defaults, trials, _seconds_to_combine(gains, names, trials))) is not None:
                gains[change] = gain
    except OutOfTime:
        hurried = True
    if not gains:
        return Search((), names, default_dice, None, {}, hurried)

    def held_out(choose: Callable[[Gains, np.ndarray], Choice]) -> tuple[Choice, PairedTest]:
        pairs = zip(_choices_by_others(choose, gains, len(names)), names, strict=True)
        dice = [np.nan_to_num(trials.dice(choice, name)) for choice, name in pairs]
        return choose(gains, np.ones(len(names), bool)), paired_test(dice, list(defaults.values()))

    try:
        choice, test = held_out(best_changes)
    except OutOfTime:
        hurried = True
        choice, test = held_out(lambda *given: best_changes(*given)[:1])  # these trials are all finished
    is_real = test.interval[0] > 0 and test.mean_difference >= LEAST_GAIN
    tried = {change: float(gain.mean()) for change, gain in gains.items()}
    return Search(choice if is_real else (), names, default_dice, test, tried, hurried)


def best_changes(gains: Gains, choosing: np.ndarray) -> Choice:
    """Return the best value of each setting that helps the `choosing` atlases by over a standard error, best first."""
    best: dict[str, Change] = {}
    for change in sorted(gains, key=lambda change: -gains[change][choosing].mean()):
        gain = gains[change][choosing]
        if gain.mean() > max(_LEAST_STEP, gain.std(ddof=1) / math.sqrt(len(gain))):
            best.setdefault(change.key, change)
    return tuple(best.values())


def _choices_by_others(choose: Callable[[Gains, np.ndarray], Choice], gains: Gains, count: int) -> list[Choice]:
    folds = np.arange(count) % _FOLDS
    choices = {fold: choose(gains, folds != fold) for fold in set(folds)}
    return [choices[fold] for fold in folds]


def _default_scores(atlases: Sequence[str], change_count: int, trials: Trials) -> dict[str, float]:
    """Score the defaults on the first atlases, and on more while there is time to try every change on them."""
    scores: dict[str, float] = {}
    with contextlib.suppress(OutOfTime):
        for name in atlases:
            if len(scores) >= _FIRST_ATLASES:
                each = float(np.median([trials.seconds((), other) for other in scores]))
                if (len(scores) + 1) * each * (_CHANGE_COST * change_count + 1) + each > trials.seconds_left():
                    break
            if not math.isnan(dice := trials.dice((), name)):
                scores[name] = dice
    return scores


def _gain_of(change: Change, defaults: Mapping[str, float], trials: Trials, spared_seconds: float) -> np.ndarray | None:
    """Return None for a change without effect. A trial that fails scores 0. No trial starts in the spared time."""
    gain: list[float] = []
    for name, dice in defaults.items():
        if trials.seconds_left() < spared_seconds:
            raise OutOfTime
        gain.append(np.nan_to_num(trials.dice((change,), name)) - dice)
        if len(gain) == _IDLE_AFTER and not any(gain):
            return None
    return np.array(gain)


def _seconds_to_combine(gains: Gains, names: Sequence[str], trials: Trials) -> float:
    """Return ample time for the trials that combine changes. A change alone may have reused the registrations."""
    pairs = zip(_choices_by_others(best_changes, gains, len(names)), names, strict=True)
    return sum(
        trials.seconds((), name) + max(trials.seconds((change,), name) for change in choice)
        for choice, name in pairs
        if len(choice) > 1
    )
