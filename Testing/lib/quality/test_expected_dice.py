"""The model behind the expected Dice."""

import numpy as np
import pytest

from MultiAtlasSegLib.quality.expected_dice import DiceModel

MEANS = np.array([0.5, 0.7, 0.85])


def test_it_recovers_a_known_slope_around_each_structures_mean():
    signs = np.random.default_rng(0).normal(size=(400, 3, 2))
    model = DiceModel.fit(signs, MEANS + 0.04 * signs[..., 0])
    assert model.predict(np.array([[1.0, 3], [-2, 0], [9, 0]])) == pytest.approx([0.54, 0.62, 1.0], abs=2e-3)


def test_signs_that_never_varied_give_the_mean_and_an_unseen_structure_nothing():
    dice = np.array([[0.6, np.nan], [0.8, np.nan]])
    expected = DiceModel.fit(np.ones((2, 2, 3)), dice).predict(np.zeros((2, 3)))
    assert expected[0] == pytest.approx(0.7)
    assert np.isnan(expected[1])
