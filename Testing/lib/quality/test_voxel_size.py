"""A voxel size that cannot be true is refused, and every other is let through."""

import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.quality.voxel_size import require_plausible_voxel_size


def judge(library, shape, spacing_mm):
    scan = Scan(np.ones(shape), Grid(shape, np.diag([*np.broadcast_to(spacing_mm, 3), 1])))
    require_plausible_voxel_size(scan, make_job(library, Settings(), Backend()), Progress())


@pytest.mark.parametrize("factor", [0.001, 0.1, 0.25, 4, 10, 1000])
def test_voxels_and_field_that_are_both_far_off_are_refused(phantom, factor):
    with pytest.raises(InputError, match="voxel size"):
        judge(AtlasLibrary(phantom.library), (50, 60, 50), 3 * factor)


@pytest.mark.parametrize(
    ("shape", "spacing_mm"),
    [((50, 60, 50), 1.5), ((85, 85, 85), 6), ((20, 20, 20), 12), ((200, 200, 20), 0.6), ((60, 60, 9), (3, 3, 20))],
    ids=["half as long", "a head twice as long", "coarse", "a fine slab", "thick slices"],
)
def test_other_sizes_and_resolutions_pass(phantom, shape, spacing_mm):
    assert judge(AtlasLibrary(phantom.library), shape, spacing_mm) is None


@pytest.mark.real
def test_a_whole_head_passes_with_a_library_of_crops_until_its_voxels_are_absurd(data):
    library = AtlasLibrary(data / "hippocampus/atlases").subset(only=["hippocampus_001", "hippocampus_003"])
    judge(library, (128, 128, 128), 2)
    judge(library, (64, 64, 64), 4)
    with pytest.raises(InputError, match="voxel size"):
        judge(library, (36, 50, 36), 10)
