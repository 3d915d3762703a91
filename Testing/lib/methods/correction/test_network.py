"""The corrector's network."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.correction.learned.network import Network, Questions, train_network


def riddle(count, seed):
    """The first feature gives the answer, and the first label's kind says which way round."""
    random = np.random.default_rng(seed)
    features, kinds = random.normal(size=(count, 4)).astype(np.float32), random.integers(0, 3, (count, 2))
    answers = (features[:, 0] > 0) ^ (kinds[:, 0] == 1)
    return Questions(features, kinds, np.full(count, -1, np.float32)), answers


def test_the_gradients_match_finite_differences():
    questions, answers = riddle(40, 0)
    random = np.random.default_rng(1)
    trained = train_network(questions, answers, kind_count=3, epochs=1).arrays
    arrays = {name: array + random.normal(0, 0.1, array.shape) for name, array in trained.items()}

    def loss(changed):
        log_odds = Network(arrays | changed).log_odds(questions)
        return np.mean(np.logaddexp(0, np.where(answers, -log_odds, log_odds)))

    gradients = Network(arrays).gradients(questions, answers)
    assert gradients.keys() == arrays.keys() - {"mean", "scale"}
    for name, gradient in gradients.items():
        step = 1e-7 * random.normal(size=gradient.shape)
        rise = (loss({name: arrays[name] + step}) - loss({name: arrays[name] - step})) / 2
        assert (gradient * step).sum() == pytest.approx(rise, rel=1e-4), name


def test_it_learns_a_rule_that_differs_between_labels():
    network = train_network(*riddle(8000, 0), kind_count=3, epochs=15)
    questions, answers = riddle(1000, 1)
    assert np.mean((network.log_odds(questions) > 0) == answers) > 0.95


def test_an_untrained_network_keeps_the_prior_odds():
    questions, answers = riddle(50, 0)
    assert np.array_equal(train_network(questions, answers, kind_count=3, epochs=0).log_odds(questions), [-1] * 50)


def test_training_twice_gives_the_same_numbers():
    first, second = (train_network(*riddle(2000, 0), kind_count=3, epochs=2).arrays for _ in range(2))
    assert all(np.array_equal(first[name], second[name]) for name in first)


def test_training_can_be_cancelled():
    progress = Progress(lambda event: progress.cancel())
    with pytest.raises(Cancelled):
        train_network(*riddle(100, 0), kind_count=3, epochs=500, progress=progress)
