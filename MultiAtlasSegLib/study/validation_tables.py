"""The rows of a validation's scores.csv and agreement.csv."""

import math
from collections.abc import Iterable, Iterator, Sequence

from MultiAtlasSegLib.evaluation.trials import COUNTED, SOFT, Trial, VolumeAgreement

SCORE_COLUMNS = (
    *("recipe", "atlas", "label", "name", "dice", "mad_mm", "hausdorff_mm"),
    *("reference_volume_mm3", COUNTED, SOFT),
)
AGREEMENT_COLUMNS = (
    *("recipe", "label", "name", "measure", "atlases", "mean_reference_mm3"),
    *("bias_mm3", "bias_low_mm3", "bias_high_mm3", "limit_low_mm3", "limit_high_mm3"),
    *("bias_percent", "median_error_percent", "slope", "slope_low", "slope_high", "icc", "icc_low", "icc_high"),
)


def score_rows(trials: Iterable[Trial]) -> Iterator[Sequence[object]]:
    for trial in trials:
        for score in trial.scores:
            volumes = (score.reference_volume_mm3, score.volume_mm3, trial.soft_volumes_mm3.get(score.label, math.nan))
            measures = _decimals(score.dice, score.mad_mm, score.hausdorff_mm)
            yield (trial.recipe, trial.atlas, score.label, score.name, *measures, *_digits(*volumes))


def agreement_rows(agreements: Iterable[VolumeAgreement]) -> Iterator[Sequence[object]]:
    for each in agreements:
        figures = each.figures
        yield (
            *(each.recipe, each.label.id if each.label else None, each.name, each.measure, figures.count),
            *_digits(figures.mean_reference, figures.bias, *figures.bias_interval, *figures.limits),
            *_decimals(figures.bias_percent, figures.median_error_percent),
            *_decimals(figures.slope, *figures.slope_interval, figures.icc, *figures.icc_interval),
        )


def _decimals(*values: float) -> list[float | None]:
    return [None if math.isnan(value) else round(value, 4) for value in values]


def _digits(*volumes_mm3: float) -> list[float | None]:
    """A mouse's structure may be a millionth of a person's."""
    return [None if math.isnan(volume) else float(f"{volume:.7g}") for volume in volumes_mm3]
