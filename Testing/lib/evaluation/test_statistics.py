import math

import numpy as np
import pytest
from scipy import stats

from MultiAtlasSegLib.evaluation.statistics import holm_adjusted, paired_test, robust_z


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
