"""From the working grid back to the input's."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.imaging.regridding import fused_on_grid, on_grid
from support.grids import centred_grid, world_points

WORKING = centred_grid("ras", (16, 16, 16))


def signed_distance_mm(grid):
    return 4.3 - np.linalg.norm(world_points(grid) - (0.3, -0.2, 0.1), axis=-1)


def ball():
    """A fusion whose share of the ball crosses one half exactly at its surface."""
    share = np.clip(0.5 + 0.3 * signed_distance_mm(WORKING), 0, 1).astype(np.float32)
    labels = (share > 0.5).astype(np.uint16)
    return Fused(labels, np.maximum(share, 1 - share), 1 - labels, np.minimum(share, 1 - share))


@pytest.mark.parametrize("spacing_mm", [0.4, 0.8, 1.3])
def test_the_shares_place_a_border_between_the_working_voxels(grid_kind, spacing_mm, backend):
    grid, fused = centred_grid(grid_kind, (round(14 / spacing_mm),) * 3, spacing_mm), ball()
    truth = signed_distance_mm(grid) > 0
    wrong = np.count_nonzero(fused_on_grid(fused, WORKING, grid, backend).voxels != truth)
    from_labels_alone = np.count_nonzero(on_grid(LabelMap(fused.labels, WORKING), grid, backend).voxels != truth)
    assert wrong <= 0.04 * truth.sum() and wrong <= 0.5 * from_labels_alone


def test_a_label_chosen_against_the_vote_is_kept(backend):
    fused, grid = ball(), centred_grid("oblique", (20, 20, 20), 0.7)
    against = Fused(fused.labels, fused.runner_up_share, fused.runner_up, fused.confidence)
    found, expected = (fused_on_grid(each, WORKING, grid, backend).voxels for each in (against, fused))
    assert expected.any() and np.array_equal(found, expected)


def test_on_its_own_voxels_a_fusion_is_copied(backend):
    assert np.array_equal(fused_on_grid(ball(), WORKING, WORKING, backend).voxels, ball().labels)
