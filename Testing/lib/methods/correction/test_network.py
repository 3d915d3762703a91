"""The corrector's networks, alone and together."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.correction.learned.ensemble import train_ensemble
from MultiAtlasSegLib.methods.correction.learned.network import Network, Questions, Scaling, probability, train_network

SCALING = Scaling(np.zeros(4, np.float32), np.ones(4, np.float32))


def riddle(count, seed):
    """The first feature gives the answer, and the first label's kind says which way round."""
    random = np.random.default_rng(seed)
    features, kinds = random.normal(size=(count, 4)).astype(np.float32), random.integers(0, 3, (count, 2))
    answers = (features[:, 0] > 0) ^ (kinds[:, 0] == 1)
    return Questions(features, kinds, np.zeros(count, np.float32)), answers.astype(np.int8)


def packed(questions):
    return Questions(SCALING.packed(questions.features), questions.kinds, questions.log_odds)


def network_of(questions, answers, **options):
    return train_network(packed(questions), answers, np.arange(len(answers)), kind_count=3, **options)


def ensemble_of(questions, answers, folds, threads=1):
    return train_ensemble(packed(questions), answers, folds, SCALING, kind_count=4, backend=Backend(threads=threads))[0]


def test_the_gradients_match_finite_differences():
    questions, answers = riddle(40, 0)
    random = np.random.default_rng(1)
    untrained = network_of(questions, answers, epochs=0).arrays
    arrays = {name: array + random.normal(0, 0.1, array.shape) for name, array in untrained.items()}

    def loss(changed):
        log_odds = Network(arrays | changed).change(questions.features, questions.kinds)
        return np.mean(np.logaddexp(0, np.where(answers, -log_odds, log_odds)))

    gradients = Network(arrays).gradients(questions, answers)
    assert gradients.keys() == arrays.keys()
    for name, gradient in gradients.items():
        step = 1e-7 * random.normal(size=gradient.shape)
        rise = (loss({name: arrays[name] + step}) - loss({name: arrays[name] - step})) / 2
        assert (gradient * step).sum() == pytest.approx(rise, rel=1e-4), name


def test_packed_features_lie_row_after_row_since_batches_gather_rows():
    assert SCALING.packed(np.asfortranarray(riddle(9, 0)[0].features)).flags.c_contiguous


def test_it_learns_a_rule_that_differs_between_labels_whatever_the_threads():
    one, three = (ensemble_of(*riddle(9000, 0), np.arange(9000) % 3, threads) for threads in (1, 3))
    questions, answers = riddle(1000, 1)
    assert np.mean((one.log_odds(questions) > 0) == answers) > 0.9
    assert np.array_equal(one.log_odds(questions), three.log_odds(questions))


def test_what_holds_for_no_other_atlas_is_not_trusted():
    questions, _ = riddle(9000, 0)
    folds, is_accident = np.arange(9000) % 3, questions.kinds[:, 0] == 1
    own_rule = questions.features[np.arange(9000), folds + 1] > 0
    ensemble = ensemble_of(questions, np.where(is_accident, own_rule, questions.features[:, 0] > 0), folds)
    trust = ensemble.arrays["trust"][:-1].reshape(3, 3)
    assert trust[1].max() < trust[[0, 2]].min() - 0.2


def test_each_pair_of_labels_is_right_on_average():
    questions, _ = riddle(18000, 0)
    rates = 0.2 + 0.3 * questions.kinds[:, 0]
    answers = (np.random.default_rng(1).random(18000) < rates).astype(np.int8)
    chances = probability(ensemble_of(questions, answers, np.arange(18000) % 3).log_odds(questions))
    for kind in range(3):
        own = questions.kinds[:, 0] == kind
        assert chances[own].mean() == pytest.approx(answers[own].mean(), abs=0.01)


def test_with_nothing_to_learn_from_the_prior_odds_stay():
    questions, answers = riddle(50, 0)
    ensemble = ensemble_of(questions, np.full_like(answers, -1), np.arange(50) % 3)
    unmet = Questions(questions.features, np.full_like(questions.kinds, 3), np.full(50, -1, np.float32))
    assert np.array_equal(ensemble.log_odds(unmet), [-1] * 50)


def test_training_can_be_cancelled():
    progress = Progress(lambda event: progress.cancel())
    with pytest.raises(Cancelled):
        network_of(*riddle(100, 0), epochs=500, progress=progress)
