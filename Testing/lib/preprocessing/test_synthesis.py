import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.preprocessing.contrast.synthesis import fit_curve, intensity_knots, synthesized

GRID = Grid((40, 40, 40), np.eye(4))


def texture(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), 1.5)
    return Scan(np.pad((0.5 + 0.17 * field / field.std()).clip(0.01, 1)[3:-3, 3:-3, 3:-3], 3), GRID)


def test_the_knots_sit_on_the_classes_whatever_their_sizes():
    for shares in ([0.1, 0.5, 0.4], [0.35, 0.4, 0.25]):
        image = np.random.default_rng(0).choice([0.2, 0.5, 0.8], GRID.shape, p=shares)
        np.testing.assert_allclose(intensity_knots(Scan(image, GRID)), [0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95], atol=2e-3)


@pytest.mark.parametrize("shape", [lambda v: 0.9 - 0.7 * v, lambda v: 0.8 - 2 * (v - 0.55) ** 2])
def test_a_falling_or_peaked_contrast_is_recovered_through_a_bias_field(fastest, shape):
    atlas = texture(0)
    inside = atlas.voxels > 0
    wanted = shape(atlas.voxels) * inside
    scan = (wanted * np.exp(np.linspace(-0.15, 0.15, 40))).astype(np.float32)
    fit = fit_curve(scan, [atlas.voxels], [intensity_knots(atlas)], backend=fastest)
    made = synthesized(atlas, fit.curve).voxels
    assert np.abs(made - wanted)[inside].mean() < 0.015
    np.testing.assert_array_equal(made > 0, inside)
    assert fit.correlation > 0.95
    assert fit.detail_correlation < 0.6


def test_a_shared_outline_is_no_correlation(fastest):
    atlas = texture(0)
    assert fit_curve(texture(1).voxels, [atlas.voxels], [intensity_knots(atlas)], backend=fastest).correlation < 0.15


def test_images_that_do_not_overlap_have_no_correlation(fastest):
    atlas = texture(0)
    assert fit_curve(0 * atlas.voxels, [atlas.voxels], [intensity_knots(atlas)], backend=fastest).correlation == 0
