import numpy as np
import pytest

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.methods.registration.lddmm.error_maps import (
    boundary_errors,
    confidence_map,
    error_map,
    structure_mask,
    warped_map,
    within_bound,
)
from MultiAtlasSegLib.methods.registration.lddmm.model import corrected_labels
from support.grids import centred_grid, world_points

GRID = centred_grid("ras", (40, 30, 30))


def slab(start, stop):
    voxels = np.zeros(GRID.shape, np.uint16)
    voxels[start:stop] = 1
    return LabelMap(voxels, GRID)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_the_error_is_the_squared_distance_between_the_boundaries(width):
    expected = np.zeros(40)
    expected[20 : 20 + width] = width**2
    masks = slab(10, 20).voxels == 1, slab(10, 20 + width).voxels == 1
    np.testing.assert_allclose(boundary_errors(*masks)[:, 15, 15], expected)
    np.testing.assert_allclose(boundary_errors(*masks[::-1])[:, 15, 15], expected)


def test_an_error_of_one_voxel_passes_and_one_of_two_fails_with_its_neighbours(backend):
    errors = warp_scan(error_map(slab(10, 25), slab(9, 27), 1, backend=backend), GRID, backend=backend)
    assert np.flatnonzero(~within_bound(errors)[:, 15, 15]).tolist() == [23, 24, 25, 26, 27, 28]


def test_confidence_is_the_share_of_passes_among_27_neighbours_of_every_scan(backend):
    passes = np.ones((4, 7, 7, 7), bool)
    passes[0, 3, 3, 3] = passes[1] = False
    confidence = confidence_map(list(passes), backend=backend)
    assert confidence[2, 4, 3] == pytest.approx(80 / 108)
    assert confidence[1, 3, 3] == pytest.approx(81 / 108)


def test_a_map_is_carried_to_the_same_part_of_a_longer_structure(grid_kind, fastest):
    def egg(grid, length_mm, centre):
        inside = np.linalg.norm((world_points(grid) - centre) / (length_mm, 5, 5), axis=-1) < 1
        return structure_mask(LabelMap(inside, grid), 1)

    source = egg(GRID, 8, (0, 0, 0))
    target = egg(centred_grid(grid_kind, (44, 44, 44), centre=(100, 0, 0)), 12, (100, 0, 0))
    along = Scan(world_points(source.grid)[..., 0], source.grid)
    moved = warped_map(along, source, target, np.eye(4), backend=fastest, progress=Progress())
    inside = moved.voxels[target.voxels == 1]
    assert inside.min() == pytest.approx(-8, abs=1)
    assert inside.max() == pytest.approx(8, abs=1)
    assert np.corrcoef(inside, world_points(target.grid)[target.voxels == 1][:, 0])[0, 1] > 0.99


def test_correction_takes_the_commonest_label_of_the_structures_and_keeps_the_atlas_in_a_tie():
    own = np.array([1, 1, 0, 1, 7, 7, 1], np.uint16)
    others = np.array([[0, 2, 1, 2, 8, 8, 7], [0, 2, 1, 2, 8, 8, 7], [0, 2, 1, 1, 8, 1, 7]], np.uint16)
    assert corrected_labels(own, list(others), [1, 2]).tolist() == [0, 2, 1, 1, 7, 7, 7]
