import math

import numpy as np
import pytest
from scipy import stats

from MultiAtlasSegLib.evaluation.statistics import agreement, holm_adjusted, paired_test, robust_z


def test_paired_test_matches_scipy_and_the_exact_signed_rank_value():
    second = np.array([0.80, 0.71, 0.90, 0.85, 0.60, 0.77])
    first = second + np.array([0.01, 0.02, 0.03, 0.04, 0.05, 0.06])
    test, expected = paired_test([*first, math.nan], [*second, 0.5]), stats.ttest_rel(first, second)
    assert (test.count, test.mean_difference) == pytest.approx((6, 0.035))
    assert test.t_test_p == pytest.approx(expected.pvalue)
    assert test.interval == pytest.approx(tuple(expected.confidence_interval()))
    assert test.wilcoxon_p == pytest.approx(2 / 2**6)


def test_equal_methods_do_not_differ_and_one_pair_proves_nothing():
    assert paired_test([1, 2, 3], [1, 2, 3]).wilcoxon_p == 1
    assert math.isnan(paired_test([1], [2]).t_test_p)


def test_holm_steps_down_and_never_reorders():
    assert holm_adjusted([0.04, 0.01, math.nan, 0.03]) == pytest.approx([0.06, 0.03, math.nan, 0.06], nan_ok=True)


def test_an_outlier_does_not_hide_itself():
    assert robust_z([9, 10, 11, 10, 1000, math.nan]) == pytest.approx(np.array([-1, 0, 1, 0, 990, 0]) / 1.4826)
    assert not robust_z([1, 2, 1000]).any()
    assert not robust_z([5] * 6).any()
    assert robust_z([5, 5, 5, 5, 5.1], smallest_sigma=1)[-1] == pytest.approx(0.1)


TRACED = np.array([3100, 3550, 2800, 4020, 3700, 3300, 2950, 3850.0])
MEASURED = np.array([3300, 3600, 3150, 3900, 3820, 3380, 3200, 3790.0])


def test_bias_limits_and_slope_match_scipy():
    found, line = agreement([*MEASURED, math.nan], [*TRACED, 1]), stats.linregress(TRACED, MEASURED)
    assert (found.count, found.bias) == (8, 108.75)
    assert found.bias_interval == pytest.approx(tuple(stats.ttest_rel(MEASURED, TRACED).confidence_interval()))
    assert found.limits == pytest.approx(stats.norm.interval(0.95, 108.75, stats.tstd(MEASURED - TRACED)), abs=0.01)
    assert found.slope_interval == pytest.approx(stats.t.interval(0.95, 6, line.slope, line.stderr))
    assert found.slope == pytest.approx(line.slope)


def test_the_icc_and_its_interval_match_pingouin():
    found = agreement(MEASURED, TRACED)
    assert (found.icc, *found.icc_interval) == pytest.approx((0.885977, 0.494401, 0.976600), abs=1e-6)


def test_the_icc_is_for_absolute_agreement_so_an_offset_lowers_it():
    assert agreement(TRACED, TRACED).icc_interval == (1, 1)
    variance = TRACED.var(ddof=1)
    assert agreement(TRACED + 500, TRACED).icc == pytest.approx(variance / (variance + 500**2 / 2))


def test_percentages_are_of_each_reference():
    found = agreement([110, 190, 1200], [100, 200, 1000])
    assert (found.bias_percent, found.median_error_percent) == pytest.approx((25 / 3, 10))


@pytest.mark.parametrize("traced", [[], [5], [5, 6], [0.1, 0.1, 0.1]])
def test_too_few_or_equal_references_have_no_slope_and_no_icc(traced):
    found = agreement(np.arange(len(traced)), traced)
    assert np.isnan([found.slope, found.icc, *found.slope_interval, *found.icc_interval]).all()
    assert (math.isnan(found.bias), math.isnan(found.limits[0])) == (len(traced) < 1, len(traced) < 2)


def test_a_structure_that_is_always_missed_has_slope_and_icc_zero():
    found = agreement(0 * TRACED, TRACED)
    assert (found.slope, found.icc, found.bias_percent) == pytest.approx((0, 0, -100))
