"""Paired tests and agreement between two methods, and values that stand out from their group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

OUTLIER_Z = 3.5
FEWEST_FOR_OUTLIERS = 5
FEWEST_FOR_SLOPE = 3
_LIMITS_Z = 1.96
_UNKNOWN = (math.nan, math.nan)
_ROUNDING = 1e-9  # values whose spread is a smaller share of them are all the same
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

    differences = np.subtract(*_known_pairs(first, second))
    count = len(differences)
    mean = float(differences.mean()) if count else math.nan
    if count < 2:
        return PairedTest(count, mean, _UNKNOWN, math.nan, math.nan)
    if not differences.any():
        return PairedTest(count, 0.0, (0.0, 0.0), 1.0, 1.0)
    error = float(differences.std(ddof=1)) / math.sqrt(count)
    t_test_p = 2 * float(stats.t.sf(abs(mean) / error, count - 1)) if error else 0.0
    wilcoxon_p = float(stats.wilcoxon(differences[differences != 0]).pvalue)
    return PairedTest(count, mean, _t_interval(mean, error, count - 1), t_test_p, wilcoxon_p)


@dataclass(frozen=True)
class Agreement:
    """How `count` measurements follow their references. Intervals are 95% confidence intervals; NaN is not known.

    `bias` is the mean of measured minus reference, and `limits` the 95% limits of agreement (Bland and Altman 1986).
    The percentages are of each reference. `slope` is that of least squares, measured on reference. `icc` is the
    intraclass correlation for the absolute agreement of single measurements, ICC(2,1) or ICC(A,1).
    """

    count: int
    mean_reference: float = math.nan
    bias: float = math.nan
    bias_percent: float = math.nan
    median_error_percent: float = math.nan
    bias_interval: tuple[float, float] = _UNKNOWN
    limits: tuple[float, float] = _UNKNOWN
    slope: float = math.nan
    slope_interval: tuple[float, float] = _UNKNOWN
    icc: float = math.nan
    icc_interval: tuple[float, float] = _UNKNOWN


def agreement(measured: ArrayLike, reference: ArrayLike) -> Agreement:
    """Compare one measurement of each subject with its positive reference. A pair that holds a NaN is left out.

    The slope and the ICC need three subjects, whose references differ.
    """
    y, x = _known_pairs(measured, reference)
    count = len(x)
    if not count:
        return Agreement(0)
    bias, percent = float(np.mean(y - x)), 100 * (y / x - 1)
    found = Agreement(count, float(x.mean()), bias, float(percent.mean()), float(np.median(np.abs(percent))))
    if count < 2:
        return found
    sigma = float(np.std(y - x, ddof=1))
    limits = (bias - _LIMITS_Z * sigma, bias + _LIMITS_Z * sigma)
    found = replace(found, bias_interval=_t_interval(bias, sigma / math.sqrt(count), count - 1), limits=limits)
    if count < FEWEST_FOR_SLOPE or x.std() <= _ROUNDING * x.mean():
        return found
    (slope, slope_interval), (icc, icc_interval) = _slope(y, x), _icc(y, x)
    return replace(found, slope=slope, slope_interval=slope_interval, icc=icc, icc_interval=icc_interval)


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


def _known_pairs(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.asarray(first, dtype=np.float64), np.asarray(second, dtype=np.float64)
    if a.ndim != 1 or a.shape != b.shape:
        raise ValueError(f"expected two rows of one length; received shapes {a.shape} and {b.shape}")
    known = np.isfinite(a) & np.isfinite(b)
    return a[known], b[known]


def _t_interval(value: float, standard_error: float, freedom: int) -> tuple[float, float]:
    from scipy.special import stdtrit

    reach = standard_error * float(stdtrit(freedom, 0.975))
    return value - reach, value + reach


def _slope(y: np.ndarray, x: np.ndarray) -> tuple[float, tuple[float, float]]:
    x, y, freedom = x - x.mean(), y - y.mean(), len(x) - 2
    slope = float(x @ y / (x @ x))
    return slope, _t_interval(slope, math.sqrt(np.sum((y - slope * x) ** 2) / freedom / (x @ x)), freedom)


def _icc(y: np.ndarray, x: np.ndarray) -> tuple[float, tuple[float, float]]:
    """Return ICC(A,1) for two raters, from the mean squares of a two-way analysis of variance, and its F interval."""
    from scipy.special import fdtri

    n = len(x)
    subjects, raters, error = np.var(y + x, ddof=1) / 2, n * np.mean(y - x) ** 2 / 2, np.var(y - x, ddof=1) / 2
    icc = float((subjects - error) / (subjects + error + 2 * (raters - error) / n))
    if icc > 1 - _ROUNDING:
        return 1.0, (1.0, 1.0)
    a, b = 2 * icc * raters, (n * (1 - icc) + 2 * icc * (n - 1)) * error
    freedom = (a + b) ** 2 / (a**2 + b**2 / (n - 1))  # Satterthwaite's
    with np.errstate(all="ignore"):
        factors = np.array([1 / fdtri(n - 1, freedom, 0.975), fdtri(freedom, n - 1, 0.975)])
        low, high = n * (factors * subjects - error) / (2 * raters + (n - 2) * error + n * factors * subjects)
    return icc, (float(low), float(high))
