import numpy as np
import pytest

from MultiAtlasSegLib.core.grid import make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.foreground import content_box, normalized
from support.grids import centred_grid, world_points

GRID = centred_grid("ras", (40, 40, 40))
BALL = (np.linalg.norm(world_points(GRID), axis=-1) < 15) * np.random.default_rng(0).uniform(20, 100, GRID.shape)


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (5e4, 0), (1, -1000), (3, 500)])
def test_scale_and_offset_do_not_matter(scale, offset):
    clean = normalized(Scan(BALL, GRID)).voxels
    assert np.array_equal(clean > 0, BALL > 0)
    assert np.allclose(normalized(Scan(BALL * scale + offset, GRID)).voxels, clean, atol=1e-4)


def test_padding_among_the_content_s_values_stays_apart():
    standardised = np.where(BALL > 0, BALL - 60, 0)
    voxels = normalized(Scan(standardised, GRID)).voxels
    assert np.array_equal(voxels > 0, BALL > 0)
    assert np.corrcoef(voxels[BALL > 0], BALL[BALL > 0])[0, 1] > 0.999


def test_the_box_ignores_specks_and_has_no_margin_at_a_cut():
    specked = BALL.copy()
    specked[0, 39, 1] = 50
    assert content_box(specked, margin=7) == make_box((-2, -2, -2), (42, 42, 42))
    assert content_box(BALL[:, :, :20], margin=2) == make_box((3, 3, 3), (37, 37, 20))
