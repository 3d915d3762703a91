"""N4 and the EM, on volumes whose bias and classes are known."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.preprocessing.bias import n4_bias
from MultiAtlasSegLib.preprocessing.template.priors import atlas_tissues
from MultiAtlasSegLib.preprocessing.tissues.em import fit_tissues
from support.grids import centred_grid

T1, T2 = (0.05, 0.2, 0.5, 0.75), (0.05, 0.8, 0.5, 0.3)  # of what is not brain, CSF, grey and white


def ball(size):
    """Return tissue classes in blobs throughout a ball, and coordinates from -1 to 1."""
    axes = np.indices((size,) * 3) * (2 / (size - 1)) - 1
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((size,) * 3), 1.3)
    classes = CSF + np.digitize(blobs, np.quantile(blobs, [0.2, 0.6]))
    return classes * (np.linalg.norm(axes, axis=0) < 0.95), axes


def imaged(classes, means, log_bias=0, seed=1):
    noise = 0.015 * np.random.default_rng(seed).standard_normal(classes.shape)
    return np.abs((np.take(means, classes) + noise) * np.exp(log_bias)).astype(np.float32)


def vague_priors(classes):
    return np.stack([ndimage.gaussian_filter(np.float32(classes == tissue), 1.5) for tissue in (CSF, GREY, WHITE)])


def classified(channels, classes, bias_degree):
    priors, region = vague_priors(classes), np.ones(classes.shape, bool)
    model = fit_tissues(channels, priors, region, bias_degree=bias_degree, progress=Progress())
    posteriors = model.posteriors(channels, priors, region)
    return np.concatenate([1 - posteriors.sum(axis=0, keepdims=True), posteriors]).argmax(axis=0), model


def test_n4_recovers_a_known_bias(fastest):
    classes, (x, y, z) = ball(20)
    log_bias, brain = 0.2 * x - 0.1 * y + 0.15 * z**2, classes > 0
    scan = Scan(900 * imaged(classes, T1, log_bias), centred_grid("oblique", classes.shape, 2.0))
    found = np.log(n4_bias(scan, brain, backend=fastest, progress=Progress()).voxels)
    assert np.std((found - log_bias)[brain]) < 0.15 * np.std(log_bias[brain])
    assert found[brain].mean() == pytest.approx(0, abs=0.005)


def test_n4_gives_the_same_bytes_on_any_number_of_cores(fastest):
    classes, (x, _, _) = ball(12)
    scan, found = Scan(900 * imaged(classes, T1, 0.2 * x), centred_grid("ras", classes.shape, 2.0)), []
    before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    for cores in (1, 3):
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(cores)
        found.append(n4_bias(scan, classes > 0, backend=fastest, progress=Progress()).voxels)
        assert sitk.ProcessObject.GetGlobalDefaultNumberOfThreads() == cores
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)
    assert np.ptp(found[0]) > 0.1 and np.array_equal(*found)


@pytest.mark.parametrize("region", [np.s_[:0], np.s_[:2, :2, :2], np.s_[:]], ids=["empty", "tiny", "constant"])
def test_n4_finds_no_bias_where_there_is_nothing_to_judge(fastest, region):
    grid, inside = centred_grid("ras", (8, 8, 8)), np.zeros((8, 8, 8), bool)
    inside[region] = True
    assert (n4_bias(Scan(np.full(grid.shape, 7), grid), inside, backend=fastest, progress=Progress()).voxels == 1).all()


@pytest.mark.parametrize("contrasts", [[T1], [T2], [T1, T2]], ids=["t1", "t2", "both"])
def test_the_em_recovers_the_classes_and_each_channels_bias(contrasts):
    classes, (x, y, z) = ball(28)
    log_biases, brain = [0.25 * x + 0.15 * y * z, -0.2 * z + 0.15 * x**2], classes > 0
    channels = [imaged(classes, means, log_biases[n], seed=n) for n, means in enumerate(contrasts)]
    found, model = classified(channels, classes, bias_degree=4)
    assert np.mean(found == classes) > 0.995
    for n, means in enumerate(contrasts):
        assert np.std((np.log(model.bias(n, classes.shape)) - log_biases[n])[brain]) < 0.01
        assert model.means[:3, n] == pytest.approx(means[1:], rel=0.05)


def test_a_bias_degree_of_0_fits_no_bias():
    classes, (x, _, _) = ball(20)
    assert (classified([imaged(classes, T1, 0.2 * x)], classes, bias_degree=0)[1].bias(0, classes.shape) == 1).all()


def test_a_second_channel_separates_tissues_that_the_first_shows_alike():
    classes = ball(28)[0]
    channels = [imaged(classes, (0.05, 0.2, 0.6, 0.6)), imaged(classes, T2, seed=2)]
    one, two = (np.mean((classified(channels[:count], classes, 2)[0] == classes)[classes > 0]) for count in (1, 2))
    assert one < 0.95
    assert two > 0.995


def shells(white_radius):
    """Return a ball of white matter inside grey, inside a thin layer of fluid."""
    radius = np.linalg.norm(ball(36)[1], axis=0)
    return np.select([radius < white_radius, radius < 0.92, radius < 0.96], [WHITE, GREY, CSF], 0)


def tissues_of(classes, means, codes, tissue_by_code):
    grid = centred_grid("ras", classes.shape)
    image = Scan(imaged(classes, means), grid)
    return atlas_tissues(image, LabelMap(codes, grid), classes > 0, np.array(tissue_by_code)).voxels


@pytest.mark.parametrize("means", [T1, T2], ids=["t1", "t2"])
@pytest.mark.parametrize("white_radius", [0.7, 0.52], ids=["adult", "three quarters grey"])
def test_an_unlabelled_brain_is_divided_into_its_tissues_in_any_contrast(means, white_radius):
    classes = shells(white_radius)
    assert np.mean((tissues_of(classes, means, np.zeros_like(classes), [0]) == classes)[classes > 0]) > 0.99


def test_a_labels_stated_tissue_overrules_its_intensities():
    classes = shells(0.7)
    found = tissues_of(classes, T1, classes == WHITE, [0, GREY])
    assert np.array_equal(found, np.where(classes == WHITE, GREY, classes))
