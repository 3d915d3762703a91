"""The factors that calibrate soft volumes."""

import numpy as np
import pytest

from MultiAtlasSegLib.methods.correction.learned.calibration import volume_factors

SIDES = np.array([0, 2, 1, 3])
TRUE = np.random.default_rng(0).uniform(800, 1200, (12, 4))
PERSON = np.exp(np.linspace(-0.15, 0.15, 12))[:, None]


def test_a_steady_bias_is_removed_and_the_background_is_left():
    assert volume_factors(TRUE * [2, 1.1, 0.9, 1.05], TRUE, SIDES) == pytest.approx([1, 1 / 1.1, 1 / 0.9, 1 / 1.05])


def test_a_bias_that_drowns_in_the_scatter_is_mostly_left_but_that_between_the_sides_is_removed():
    factors = volume_factors(TRUE * PERSON * [1, 1.02, 1, 1.01], TRUE, SIDES)
    assert factors[3] == pytest.approx(1, abs=0.002)
    assert factors[2] / factors[1] == pytest.approx(1.02)


def test_one_failed_labelling_does_not_count():
    measured = TRUE * 1.1
    measured[0] /= 20
    assert volume_factors(measured, TRUE, SIDES)[1:] == pytest.approx(1 / 1.1)


def test_a_structure_that_two_atlases_have_is_not_calibrated_and_its_other_side_is():
    true = TRUE.copy()
    true[2:, 1] = 0
    assert volume_factors(TRUE * 1.1, true, SIDES)[1:3] == pytest.approx([1, 1 / 1.1])
