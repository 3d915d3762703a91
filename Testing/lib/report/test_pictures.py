import io

import numpy as np
import pytest
from PIL import Image

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.report.plots import Strip, strip_plot
from MultiAtlasSegLib.report.slices import VIEWS, Planes, doubt_overlay, thumbnail
from MultiAtlasSegLib.report.study import volume_outliers
from support.grids import centred_grid, world_points

TABLE = LabelTable([Label(5, "Body", (0, 0, 255)), Label(614454277, "Mark", (255, 0, 0))])
DIRECTIONS = {"R": (1, 0, 0), "L": (-1, 0, 0), "A": (0, 1, 0), "P": (0, -1, 0), "S": (0, 0, 1)}


def ball_with_mark(grid, centre, direction):
    """A ball with a bright, labelled cap on one side."""
    offsets = world_points(grid) - centre
    ball = np.linalg.norm(offsets, axis=-1) < 12
    cap = ball & (offsets @ direction > 6)
    return Scan(ball + cap * 2.0, grid), LabelMap(np.where(cap, 614454277, ball * 5), grid)


@pytest.mark.parametrize("view", VIEWS, ids=lambda view: view.name)
def test_each_letter_stands_on_its_side_of_a_picture_centred_on_the_labels(grid_kind, view):
    grid = centred_grid(grid_kind, (50, 50, 50), centre=(100, -200, 30))
    for letter, expected in zip(view.letters, [(0, -1), (0, 1), (-1, 0)], strict=True):
        planes = Planes(*ball_with_mark(grid, (106, -204, 25), DIRECTIONS[letter]), TABLE)
        indices = planes.indices(view, planes.positions_mm(view, [0.5])[0], 100)
        overlay, grey = np.array(planes.overlay(indices)), np.array(planes.grey(indices))
        assert np.argwhere(overlay[..., 3] > 0).mean(axis=0) == pytest.approx((49.5, 49.5), abs=2)
        for marked in (overlay[..., 0] == 255, grey > 200):
            assert np.argwhere(marked).mean(axis=0) == pytest.approx(49.5 + 26 * np.array(expected), abs=4)


def test_thick_slices_keep_a_ball_round():
    grid = centred_grid("las", (50, 50, 16), spacing_mm=np.array([1, 1, 3]))
    planes = Planes(*ball_with_mark(grid, (0, 0, 0), (1, 0, 0)), TABLE)
    height, width = np.ptp(np.argwhere(np.array(planes.overlay(planes.indices(VIEWS[1], 0, 100)))[..., 3]), axis=0)
    assert height == pytest.approx(width, rel=0.05)


def test_a_result_without_labels_still_shows_the_scan():
    scan, labels = ball_with_mark(centred_grid("ras", (40, 40, 40)), (0, 0, 0), (1, 0, 0))
    picture = Image.open(io.BytesIO(thumbnail(scan, labels.with_voxels(labels.voxels * 0), TABLE)))
    assert picture.getpixel((56, 56)) == pytest.approx((85, 85, 85), abs=8)


def test_only_doubt_is_coloured():
    confidence = Scan(np.array([1, 0.5, 0]).reshape(3, 1, 1), centred_grid("ras", (3, 1, 1)))
    indices = np.array([[[0, 1, 2, 9]], [[0] * 4], [[0] * 4]], float)
    assert np.array(doubt_overlay(confidence, indices))[0, :, 3].tolist() == [0, 235, 255, 0]


def test_half_and_nothing_are_outliers_but_a_trifle_is_not():
    usual = [1000, 1001, 999, 1000, 1002, 998]
    volumes = np.array([[*usual, last] for last in (500, 0, 1050, np.nan)] + [[0] * 7], float).T
    assert np.argwhere(volume_outliers(volumes)).tolist() == [[6, 0], [6, 1]]


def test_a_plot_of_ten_thousand_scans_stays_small():
    values = np.random.default_rng(0).normal(size=10_000)
    assert len(strip_plot("x", [Strip("", values, ["scan"] * 10_000, np.abs(values) > 2)])) < 12_000
