"""Histogram matching."""

import numpy as np

from MultiAtlasSegLib.core.grid import make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.histograms import matched_histogram, matched_to_scan
from support.grids import centred_grid


def test_a_gamma_curve_is_undone_and_the_background_stays_zero():
    original = np.random.default_rng(0).uniform(0, 1, 5000).astype(np.float32)
    original[0] = 0
    matched = matched_histogram(original**1.5, original**1.5, original)
    assert matched[0] == 0
    assert np.abs(matched - original).max() < 0.01


def test_a_scan_that_shows_a_part_of_the_atlas_leaves_equal_intensities_alone(fastest):
    grid = centred_grid("ras")
    atlas = Scan(0.1 + np.indices(grid.shape).sum(axis=0) / 80, grid)
    matched = matched_to_scan(atlas, atlas.cropped(make_box((0, 0, 0), (8, 9, 10))), Transform(), backend=fastest)
    assert np.abs(matched.voxels - atlas.voxels).max() < 1e-3


def test_images_of_one_value_or_without_overlap_stay_finite():
    flat = np.full(100, 0.5, np.float32)
    assert np.allclose(matched_histogram(flat, flat, flat / 2), 0.25, atol=1e-3)
    assert np.array_equal(matched_histogram(flat, flat[:0], flat[:0]), flat)
