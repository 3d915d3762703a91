import numpy as np

from MultiAtlasSegLib.atlases.mirroring import all_sides_pair_up, mirrored
from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from support.grids import centred_grid, world_points

TABLE = LabelTable([Label(1, "Left Kidney"), Label(2, "Right Kidney"), Label(3, "Other")])


def test_a_mirrored_atlas_has_its_left_labels_on_the_left(grid_kind):
    grid = centred_grid(grid_kind)
    x = world_points(grid)[..., 0]
    labels = LabelMap(np.select([x < -3, x > 6], [1, 2], 0).astype(np.uint16), grid)
    reflection = mirrored(Atlas("a", Scan(x, grid), labels), TABLE)
    new_x = world_points(reflection.labels.grid)[..., 0]
    assert np.array_equal(reflection.labels.voxels, np.select([new_x < -6, new_x > 3], [1, 2], 0))
    assert np.allclose(reflection.image.voxels, -new_x, atol=1e-5)


def pair_up(other_span, volumes=(0, 150, 150, 900)):
    boxes = np.zeros((4, 2, 3))
    boxes[1:, :, 0] = (-90, -40), (40, 90), other_span
    boxes[np.equal(volumes, 0)] = np.nan
    summary = AtlasSummary(Grid((9, 9, 9), np.eye(4)), np.array(volumes, float), boxes.mean(axis=1), boxes)
    return all_sides_pair_up(TABLE, [summary])


def test_sides_pair_up_only_if_unpaired_structures_straddle_the_midline():
    assert pair_up((-20, 22))
    assert not pair_up((-40, 150))
