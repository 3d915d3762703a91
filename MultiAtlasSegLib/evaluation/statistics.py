"""Paired tests between two methods, and values that stand out from their group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

OUTLIER_Z = 3.5
FEWEST_FOR_OUTLIERS = 5
_MEDIAN_DEVIATION_TO_SIGMA = 1.4826  # for a normal distribution
_MEAN_DEVIATION_TO_SIGMA = 1.2533


@dataclass(frozen=True)
class PairedTest:
    """`first - second` over `count` subjects, with its 95% confidence interval and two-sided p-values."""

    count: int
    mean_difference: float
    interval: tuple[float, float]
    t_test_p: float
    wilcoxon_p: float


def paired_test(first: ArrayLike, second: ArrayLike) -> PairedTest:
    """Run Student's paired t-test and Wilcoxon's signed-rank test. A pair that holds a NaN is left out."""
    from scipy import stats

    a, b = np.asarray(first, dtype=np.float64), np.asarray(second, dtype=np.float64)
    if a.ndim != 1 or a.shape != b.shape:
        raise ValueError(f"expected two rows of one length; received shapes {a.shape} and {b.shape}")
    differences = (a - b)[np.isfinite(a) & np.isfinite(b)]
    count = len(differences)
    mean = float(differences.mean()) if count else math.nan
    if count < 2:
        return PairedTest(count, mean, (math.nan, math.nan), math.nan, math.nan)
    if not differences.any():
        return PairedTest(count, 0.0, (0.0, 0.0), 1.0, 1.0)
    error = float(differences.std(ddof=1)) / math.sqrt(count)
    reach = error * float(stats.t.ppf(0.975, count - 1))
    t_test_p = 2 * float(stats.t.sf(abs(mean) / error, count - 1)) if error else 0.0
    wilcoxon_p = float(stats.wilcoxon(differences[differences != 0]).pvalue)
    return PairedTest(count, mean, (mean - reach, mean + reach), t_test_p, wilcoxon_p)


def holm_adjusted(p_values: Sequence[float]) -> list[float]:
    """Correct p-values for the number of tests, by Holm's step-down rule. A NaN stays one, and is not counted."""
    adjusted = [math.nan] * len(p_values)
    order = sorted((index for index, p in enumerate(p_values) if not math.isnan(p)), key=p_values.__getitem__)
    highest = 0.0
    for rank, index in enumerate(order):
        highest = max(highest, (len(order) - rank) * p_values[index])
        adjusted[index] = min(highest, 1.0)
    return adjusted


def robust_z(values: ArrayLike, *, smallest_sigma: float = 0.0) -> np.ndarray:
    """Return each value's distance from the median, in standard deviations judged from the median deviation.

    A NaN scores 0, and so does every value of a group too small to judge. `smallest_sigma` keeps a trifling
    difference from standing out among values that nearly agree.
    """
    values = np.asarray(values, dtype=np.float64)
    known = np.isfinite(values)
    scores = np.zeros(values.shape)
    if known.sum() < FEWEST_FOR_OUTLIERS:
        return scores
    deviations = values[known] - np.median(values[known])
    sigma = max(_MEDIAN_DEVIATION_TO_SIGMA * float(np.median(np.abs(deviations))), smallest_sigma)
    sigma = sigma or _MEAN_DEVIATION_TO_SIGMA * float(np.abs(deviations).mean())
    if sigma:
        scores[known] = deviations / sigma
    return scores
