"""The trials of a validation, and how their volumes agree with the atlases' own."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.evaluation.scores import Score
from MultiAtlasSegLib.evaluation.statistics import Agreement, agreement

SOFT, COUNTED = "soft_volume_mm3", "volume_mm3"


@dataclass(frozen=True)
class Trial:
    """One atlas labelled from the others by one recipe. `cause` says why it has no scores.

    `soft_volumes_mm3` has the id of every structure that was asked for and that the atlas did not leave untraced.
    """

    recipe: str
    atlas: str
    scores: Sequence[Score] = ()
    seconds: float = math.nan
    cause: str | None = None
    soft_volumes_mm3: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class VolumeAgreement:
    """One kind of volume, `SOFT` or `COUNTED`, of a structure or a group, in the `atlases` that hold it.

    A group has no `label`.
    """

    recipe: str
    label: Label | None
    name: str
    measure: str
    atlases: tuple[str, ...]
    measured_mm3: np.ndarray
    reference_mm3: np.ndarray
    figures: Agreement


def volume_agreements(trials: Sequence[Trial], table: LabelTable) -> list[VolumeAgreement]:
    """Compare each recipe's volumes with the atlases' own, for every structure and then every group.

    A structure that a trial missed counts with a volume of 0. An atlas counts for a group if it traced all of it.
    """
    by_recipe: dict[str, dict[str, dict[int, np.ndarray]]] = {}
    for trial in trials:
        by_recipe.setdefault(trial.recipe, {})[trial.atlas] = _volumes(trial)
    found = []
    for recipe, by_atlas in by_recipe.items():
        for label, name, ids in _wholes(table):
            sums = {atlas: sum(own[each] for each in ids) for atlas, own in by_atlas.items() if own.keys() >= ids}
            rows = {atlas: row for atlas, row in sums.items() if np.asarray(row)[0] > 0}
            if not rows:
                continue
            reference, soft, counted = np.array(list(rows.values())).T
            for measure, measured in ((SOFT, soft), (COUNTED, counted)):
                figures = agreement(measured, reference)
                found.append(VolumeAgreement(recipe, label, name, measure, tuple(rows), measured, reference, figures))
    return found


def median_figures(agreements: Sequence[VolumeAgreement], recipe: str, measure: str) -> dict[str, float]:
    """Return the medians over the structures of `bias_percent`, `median_error_percent`, `slope` and `icc`."""
    own = [each.figures for each in agreements if each.label and (each.recipe, each.measure) == (recipe, measure)]
    medians = {}
    for name in ("bias_percent", "median_error_percent", "slope", "icc"):
        known = [value for figures in own if math.isfinite(value := getattr(figures, name))]
        medians[name] = float(np.median(known)) if known else math.nan
    return medians


def _volumes(trial: Trial) -> dict[int, np.ndarray]:
    """Return the reference, the soft and the counted volume, by id. What neither side holds has no score."""
    scored = {score.label: (score.reference_volume_mm3, score.volume_mm3) for score in trial.scores}
    pairs = {label: scored.get(label, (0.0, 0.0)) for label in trial.soft_volumes_mm3}
    return {label: np.array([own, trial.soft_volumes_mm3[label], found]) for label, (own, found) in pairs.items()}


def _wholes(table: LabelTable) -> Iterator[tuple[Label | None, str, set[int]]]:
    groups: dict[str, set[int]] = {}
    for label in table:
        if not label.ignore:
            yield label, label.name, {label.id}
            for group in label.groups:
                groups.setdefault(group, set()).add(label.id)
    yield from ((None, group, ids) for group, ids in groups.items())
