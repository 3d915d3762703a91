import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.fusion.generative.em import generative_fusion
from MultiAtlasSegLib.methods.fusion.generative.priors import label_priors

GRID = Grid((36, 32, 28), np.eye(4))
MEANS = np.array([0.15, 0.35, 0.75, 0.55])
PAPER = {"beta": 0.75, "rho": 1.0, "bias_degree": 3, "iterations": 10, "marginalize": False, "border_mixtures": False}
OURS = {**PAPER, "rho": 4.0, "marginalize": True, "border_mixtures": True}
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID.shape), indexing="ij")


def anatomy(seed=None, grid=GRID):
    """Two balls in a larger one. A seed bends them by about a voxel."""
    x, y, z = X, Y, Z
    if seed is not None:
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 3)
        x, y, z = (a + 0.1 * np.sin(3 * b + phase) for a, b, phase in zip((X, Y, Z), (Y, Z, X), phases, strict=True))
    balls = [(x - centre) ** 2 + y**2 + z**2 < radius**2 for centre, radius in ((-0.4, 0.33), (0.4, 0.33), (0, 0.9))]
    return LabelMap(np.select(balls, [2, 3, 1]).astype(np.uint16), grid)


TRUTH = anatomy().voxels
ATLASES = [anatomy(seed) for seed in range(5)]


def scan_of(labels=TRUTH, bias=1.0, noise=0.02):
    return Scan((MEANS[labels] + np.random.default_rng(9).normal(0, noise, GRID.shape)) * bias, GRID)


def fit(scan, atlases, backend, model=OURS, **changes):
    return generative_fusion(scan, atlases, backend=backend, **{**model, **changes})


def votes():
    return np.array([sum(atlas.voxels == code for atlas in ATLASES) for code in range(4)])


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0.5, 0.5, 0.9)])
def test_the_priors_are_the_softmax_of_scipys_signed_distances(backend, spacing):
    atlases = [anatomy(seed, Grid(GRID.shape, np.diag([*spacing, 1]))) for seed in range(3)]
    priors = label_priors(atlases, rho=0.7, backend=backend, progress=Progress())

    def signed(inside):
        sampling = np.array(spacing) / min(spacing)
        across = sum(ndimage.distance_transform_edt(side, sampling) for side in (inside, ~inside))
        return np.where(inside, 1, -1) * (np.where(across < 2.2, across, 3) - 0.5)

    odds = np.exp(0.7 * np.array([[signed(a.voxels == code).ravel() for a in atlases] for code in range(4)]))
    proposed = np.array([np.any([a.voxels.ravel() == code for a in atlases], axis=0) for code in range(4)])
    expected = odds / (odds * proposed[:, None]).sum(axis=0)
    assert sorted(priors.voxels) == np.flatnonzero(proposed.sum(axis=0) > 1).tolist()
    for chunk in priors.chunks:
        voxels = priors.voxels[chunk.first :][: len(chunk.neighbours)].repeat(np.diff(chunk.starts))
        np.testing.assert_allclose(chunk.priors, expected[chunk.codes, :, voxels], rtol=1e-4)


@pytest.mark.parametrize("marginalize", [False, True])
@pytest.mark.parametrize("border_mixtures", [False, True])
@pytest.mark.parametrize("beta", [0, 0.75, 3])
def test_the_bound_never_falls(fastest, marginalize, border_mixtures, beta):
    scan = scan_of(bias=np.exp(0.3 * X - 0.2 * Y * Z), noise=0.04)
    options = {"marginalize": marginalize, "border_mixtures": border_mixtures, "beta": beta}
    bounds = fit(scan, ATLASES, fastest, PAPER, **options).bounds
    assert len(bounds) > 2
    assert np.diff(bounds).min() > -0.01
    assert bounds[-1] > bounds[0] + 100


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [(PAPER, 0.015), ({**OURS, "border_mixtures": False}, 0.015), (OURS, 0.04)],  # borders keep some mixed voxels
)
def test_a_known_bias_field_and_known_means_are_recovered(fastest, model, tolerance):
    log_bias = 0.2 * X - 0.15 * Y * Z + 0.1 * Z**3 - 0.1 * Y**2
    found = fit(scan_of(bias=np.exp(log_bias)), ATLASES, fastest, model, iterations=30)
    error = (np.log(found.bias_field) - log_bias)[TRUTH > 0]
    assert error.std() < 0.1 * log_bias[TRUTH > 0].std()
    np.testing.assert_allclose(found.means * np.exp(error.mean()), MEANS, atol=tolerance)


@pytest.mark.parametrize("model", [PAPER, OURS])
def test_the_scans_intensities_mend_most_of_the_votes_errors(backend, model):
    mendable = np.take_along_axis(votes(), TRUTH[None].astype(int), 0)[0] > 0
    errors = (fit(scan_of(), ATLASES, backend, model).fused.labels != TRUTH)[mendable].sum()
    assert errors < 0.4 * (votes().argmax(axis=0) != TRUTH)[mendable].sum()


def test_without_coupling_or_contrast_a_steep_prior_is_the_majority_vote(backend):
    flat = Scan(np.full(GRID.shape, 0.5), GRID)
    fused = fit(flat, ATLASES, backend, beta=0, rho=10, bias_degree=0, border_mixtures=False).fused
    ranked = np.sort(votes(), axis=0)
    clear = ranked[-1] > ranked[-2]
    np.testing.assert_array_equal(fused.labels[clear], votes().argmax(axis=0)[clear])
    np.testing.assert_allclose(fused.confidence, ranked[-1] / 5, atol=0.01)
    np.testing.assert_allclose(fused.runner_up_share, ranked[-2] / 5, atol=0.01)


def test_strong_coupling_follows_the_best_atlas_even_where_the_scan_shows_no_border(fastest):
    def halved(labels, at):
        return labels.with_voxels(
            np.where((labels.voxels == 1) & np.greater(Y, at), 4, labels.voxels).astype(np.uint16)
        )

    best = halved(anatomy(), 0.15)
    shrunk = anatomy().with_voxels(ndimage.grey_erosion(TRUTH, 3))
    atlases = [halved(shrunk, 0), halved(shrunk, 0), best]
    unseen = (best.voxels == 1) & (atlases[0].voxels == 4)
    contralateral = np.array([0, 4, 2, 3, 1], np.uint16)

    def followed(beta):
        found = fit(
            scan_of(), atlases, fastest, beta=beta, contralateral=contralateral, border_mixtures=False, iterations=30
        )
        return np.mean(found.fused.labels[unseen] == 1)

    assert followed(0) == 0
    assert followed(5) > 0.3


@pytest.mark.parametrize("model", [PAPER, OURS])
@pytest.mark.parametrize("labels", [TRUTH, np.zeros_like(TRUTH)])
def test_one_atlas_keeps_its_labels(fastest, model, labels):
    fused = fit(scan_of(), [LabelMap(labels, GRID)], fastest, model).fused
    np.testing.assert_array_equal(fused.labels, labels)
    assert fused.confidence.min() == 1


def test_the_padding_of_a_stripped_scan_becomes_background(fastest):
    scan = scan_of()
    fused = fit(scan.with_voxels(scan.voxels * (TRUTH > 0)), ATLASES, fastest).fused
    mendable = (TRUTH == 0) & (votes()[0] > 0)
    assert np.mean(fused.labels[mendable] != 0) < 0.2 * np.mean(votes().argmax(axis=0)[mendable] != 0)


@pytest.mark.parametrize("value", [0, 1])
def test_a_blank_scan_at_the_settings_limits_gives_valid_shares(backend, value):
    fused = fit(Scan(np.full(GRID.shape, value), GRID), ATLASES, backend, beta=10, rho=10, bias_degree=5).fused
    assert ((fused.confidence >= 0.25) & (fused.confidence + fused.runner_up_share < 1.001)).all()


def test_threads_change_nothing(fastest, monkeypatch):
    monkeypatch.setattr("MultiAtlasSegLib.methods.fusion.generative.priors._CHUNK_VOXELS", 200)
    one, three = (fit(scan_of(noise=0.1), ATLASES, Backend(fastest.name, threads)) for threads in (1, 3))
    np.testing.assert_array_equal(one.fused.confidence, three.fused.confidence)
    assert one.bounds == three.bounds
