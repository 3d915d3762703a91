import numpy as np

from MultiAtlasSegLib.atlases.mirroring import is_symmetric, mirrored
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from support.grids import centred_grid, world_points

TABLE = LabelTable([Label(1, "Left Kidney"), Label(2, "Right Kidney"), Label(3, "Other")])
SPANS = {1: (-90, -40), 2: (40, 90)}


def test_a_mirrored_atlas_has_its_left_labels_on_the_left(grid_kind):
    grid = centred_grid(grid_kind)
    x = world_points(grid)[..., 0]
    labels = LabelMap(np.select([x < -3, x > 6], [1, 2], 0).astype(np.uint16), grid)
    reflection = mirrored(Atlas("a", Scan(x, grid), labels), TABLE)
    new_x = world_points(reflection.labels.grid)[..., 0]
    assert np.array_equal(reflection.labels.voxels, np.select([new_x < -6, new_x > 3], [1, 2], 0))
    assert np.allclose(reflection.image.voxels, -new_x, atol=1e-5)


def test_only_symmetric_anatomy_may_be_mirrored():
    volumes = {1: 150.0, 2: 150.0, 3: 900.0}
    assert is_symmetric(TABLE, volumes, {**SPANS, 3: (-20, 22)})
    assert not is_symmetric(TABLE, volumes, {**SPANS, 3: (-40, 150)})
    assert not is_symmetric(TABLE, {1: 150.0, 3: 900.0}, {**SPANS, 3: (-20, 22)})
