import numpy as np
import pytest

from MultiAtlasSegLib.kernels.reference import generative


@pytest.mark.parametrize(("seed", "atlases"), [(0, 2), (1, 7), (2, 33)])
def test_the_compiled_kernels_match_their_references(compiled, seed, atlases):
    random = np.random.default_rng(seed)
    rows = random.choice(np.array([0, 3, 9, 60000], np.uint16), (300, atlases), p=[0.8, 0.1, 0.07, 0.03])
    places, steps = np.arange(10, 290, 2), np.array([1, -1, 5, -5, 9, -9])
    odds = random.uniform(0.1, 9, (2, 7)).astype(np.float32)
    neighbours = random.integers(-1, 20, (len(places), 6), np.int32)
    before = random.dirichlet(np.ones(atlases), 21 + len(places)).astype(np.float32)
    before[-1] = 0

    def outcomes(kernel):
        starts, codes = kernel(generative.candidate_labels)(rows, places)
        priors = kernel(generative.log_odds_priors)(rows, places, starts, codes, steps, odds)
        likelihoods = np.random.default_rng(seed).uniform(0.01, 5, len(codes)).astype(np.float32)
        memberships, posteriors = before.copy(), np.empty_like(likelihoods)
        update = kernel(generative.update_memberships)
        sums = update(memberships, 20, neighbours, starts, priors, likelihoods, 0.75, posteriors)
        return starts, codes, priors, memberships, posteriors, sums

    for twin, reference in zip(outcomes(compiled.kernel), outcomes(lambda function: function), strict=True):
        np.testing.assert_allclose(twin, reference, rtol=1e-4)
