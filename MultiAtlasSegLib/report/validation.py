"""The report of a validation: how well each recipe labels each atlas from the others."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.evaluation.scores import Score, mean_dice
from MultiAtlasSegLib.evaluation.statistics import OUTLIER_Z, PairedTest, holm_adjusted, paired_test, robust_z
from MultiAtlasSegLib.evaluation.trials import Trial, volume_agreements
from MultiAtlasSegLib.report.agreement import agreement_details, agreement_summary
from MultiAtlasSegLib.report.cells import Cell, counted, number, sortable_table, structure_name
from MultiAtlasSegLib.report.methods import methods_section
from MultiAtlasSegLib.report.page import Html, findings_list, page, remark, section, tag
from MultiAtlasSegLib.report.plots import Strip, strip_plot

_SMALLEST_DICE_SIGMA = 0.01
_MEASURES = ["Dice", "SD", "Mean distance (mm)", "Hausdorff (mm)", "95% Hausdorff (mm)", "Volume bias (%)", "Missed"]


@dataclass(frozen=True)
class Comparison:
    """Two recipes' mean Dice, paired by atlas. `adjusted_p` is Wilcoxon's, corrected for the pairs of recipes."""

    first: str
    second: str
    test: PairedTest
    adjusted_p: float


def recipe_comparisons(trials: Sequence[Trial]) -> list[Comparison]:
    """Test each pair of recipes. The atlas is the unit: one atlas's structures are not independent."""
    atlases, dice = _mean_dice(trials)
    pairs = list(itertools.combinations(dice, 2)) if atlases else []
    tests = [paired_test(dice[first], dice[second]) for first, second in pairs]
    adjusted = holm_adjusted([test.wilcoxon_p for test in tests])
    return [Comparison(*pair, test, p) for pair, test, p in zip(pairs, tests, adjusted, strict=True)]


def standing_out(trials: Sequence[Trial]) -> list[Trial]:
    """Return the trials whose mean Dice is far below that of the other atlases under the same recipe."""
    atlases, dice = _mean_dice(trials)
    low = {(recipe, atlases[index]) for recipe, values in dice.items() for index in np.flatnonzero(_is_low(values))}
    return [trial for trial in trials if (trial.recipe, trial.atlas) in low]


def validation_report(
    trials: Sequence[Trial],
    table: LabelTable,
    *,
    library: str,
    records: Mapping[str, Mapping[str, Any]] | None = None,
    findings: Sequence[str] = (),
    folds: int | None = None,
) -> str:
    """Return one self-contained page. `records` holds one run.json for each recipe, for its methods paragraph."""
    atlases, dice = _mean_dice(trials)
    found = [("fail", f"Atlas {t.atlas} has no result from {t.recipe}: {t.cause}") for t in trials if t.cause]
    found += [
        (
            "warn",
            f"Atlas {trial.atlas} stands out: its mean Dice with {trial.recipe} is {mean_dice(trial.scores):.3f}, "
            f"against a median of {np.nanmedian(dice[trial.recipe]):.3f}. Look at its image and its labels.",
        )
        for trial in standing_out(trials)
    ]
    found += [("warn", text) for text in findings]
    overall = [Strip(recipe, values, atlases, _is_low(values)) for recipe, values in dice.items()]
    agreements = volume_agreements(trials, table)
    others = "the others" if folds is None or folds >= len(atlases) else f"the other {folds - 1} of {folds} folds"
    return page(
        f"Validation of {library}",
        f"Each of {counted(len(atlases), 'atlas', 'atlases')} was labelled from {others}, then scored.",
        section("findings", "Findings", findings_list(found) if found else tag("p", "No atlas stands out.")),
        section(
            "recipes",
            "Recipes",
            _recipes(trials, dice),
            remark(
                "Means over the structures that an atlas holds, then over the atlases. A missed structure has Dice 0 "
                "and no distance. A positive volume bias means that the result is larger than the atlas's own label."
            ),
            tag("div", strip_plot("Mean Dice of each atlas", overall), class_="plots") if overall else None,
        ),
        _comparisons(recipe_comparisons(trials)),
        agreement_summary(agreements),
        *_structures(trials, table, atlases, list(dice)),
        *agreement_details(agreements),
        section(
            "atlases",
            "Mean Dice by atlas",
            sortable_table(
                ["Atlas", *dice],
                [[atlas, *(number(row[index], ".3f") for row in dice.values())] for index, atlas in enumerate(atlases)],
            ),
        ),
        *(
            methods_section(record, heading=f"Methods: {recipe}", one_scan=False)
            for recipe, record in (records or {}).items()
        ),
    )


def _mean_dice(trials: Sequence[Trial]) -> tuple[list[str], dict[str, np.ndarray]]:
    """Return the atlases and, for each recipe, their mean Dice; NaN where there is none."""
    atlases = sorted({trial.atlas for trial in trials})
    dice = {recipe: np.full(len(atlases), np.nan) for recipe in dict.fromkeys(trial.recipe for trial in trials)}
    for trial in trials:
        dice[trial.recipe][atlases.index(trial.atlas)] = mean_dice(trial.scores)
    return atlases, dice


def _is_low(dice: np.ndarray) -> np.ndarray:
    return robust_z(dice, smallest_sigma=_SMALLEST_DICE_SIGMA) < -OUTLIER_Z


def _mean(values: Iterable[float]) -> float:
    known = [value for value in values if math.isfinite(value)]
    return math.fsum(known) / len(known) if known else math.nan


def _measures(by_atlas: Iterable[Sequence[Score]]) -> list[Cell]:
    """Return the cells of `_MEASURES`."""
    groups = [held for scores in by_atlas if (held := [score for score in scores if score.reference_volume_mm3 > 0])]
    dice = [mean_dice(scores) for scores in groups]
    distances = (
        _mean(_mean(getattr(score, name) for score in scores) for scores in groups)
        for name in ("mad_mm", "hausdorff_mm", "hausdorff95_mm")
    )
    bias = _mean(_mean(100 * (s.volume_mm3 / s.reference_volume_mm3 - 1) for s in scores) for scores in groups)
    return [
        number(_mean(dice), ".3f"),
        number(float(np.std(dice, ddof=1)) if len(dice) > 1 else None, ".3f"),
        *map(number, distances),
        number(bias, "+.1f"),
        number(sum(score.volume_mm3 == 0 for scores in groups for score in scores), "d"),
    ]


def _recipes(trials: Sequence[Trial], recipes: Iterable[str]) -> Html:
    rows = []
    for recipe in recipes:
        own = [trial for trial in trials if trial.recipe == recipe and trial.scores]
        seconds = number(_mean(trial.seconds for trial in own), ".1f")
        rows.append([recipe, number(len(own), "d"), *_measures(trial.scores for trial in own), seconds])
    return sortable_table(["Recipe", "Atlases", *_MEASURES, "Seconds a scan"], rows)


def _comparisons(comparisons: Sequence[Comparison]) -> Html | None:
    if not comparisons:
        return None
    rows = [
        [
            f"{each.first} \N{MINUS SIGN} {each.second}",
            number(each.test.count, "d"),
            *(number(value, "+.4f") for value in (each.test.mean_difference, *each.test.interval)),
            *(number(p, ".2g") for p in (each.test.t_test_p, each.test.wilcoxon_p, each.adjusted_p)),
        ]
        for each in comparisons
    ]
    headings = ["Recipes", "Atlases", "Dice difference", "95% from", "to", "t-test p", "Wilcoxon p", "Corrected p"]
    return section(
        "comparisons",
        "Paired tests",
        sortable_table(headings, rows),
        remark(
            "Two-sided, paired by atlas. The last column is Wilcoxon's p after Holm's correction for the pairs of "
            "recipes. The runs share their atlases, so these p-values are somewhat optimistic."
        ),
    )


def _structures(
    trials: Sequence[Trial], table: LabelTable, atlases: Sequence[str], recipes: Sequence[str]
) -> tuple[Html, Html]:
    held = {(t.recipe, t.atlas, s.label): s for t in trials for s in t.scores if s.reference_volume_mm3 > 0}
    plots, rows = [], []
    for label_id in sorted({label for _, _, label in held}):
        name = structure_name(table.by_id(label_id) if label_id in table else Label(label_id, str(label_id)))
        strips = []
        for recipe in recipes:
            scores = [held.get((recipe, atlas, label_id)) for atlas in atlases]
            dice = np.array([score.dice if score else np.nan for score in scores])
            strips.append(Strip(recipe, dice, atlases, _is_low(dice)))
            rows.append([number(label_id, "d"), name, recipe, *_measures([score] for score in scores if score)])
        plots.append(strip_plot(name, strips))
    return (
        section(
            "plots",
            "Dice by structure",
            remark("One dot an atlas; the box holds the middle half. Point at a red dot for an atlas that stands out."),
            tag("div", *plots, class_="plots"),
        ),
        section(
            "structures", "Measures by structure", sortable_table(["Label", "Structure", "Recipe", *_MEASURES], rows)
        ),
    )
