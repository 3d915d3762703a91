from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.imaging.similarity import second_channel_share
from MultiAtlasSegLib.imaging.warping import resample_scan


def test_a_second_channel_counts_in_full_unless_it_came_from_coarser_voxels(backend):
    first, second = (normalized(phantom_subject(0, spacing_mm=3, contrast=name).scan) for name in ("t1", "t2"))
    coarse = resample_scan(second, second.grid.coarsened(3), backend=backend)
    blurred = resample_scan(coarse, first.grid, backend=backend)
    assert second_channel_share(first.voxels, second.voxels, backend) == 1
    assert second_channel_share(first.voxels, blurred.voxels, backend) < 0.2
    assert second_channel_share(blurred.voxels, first.voxels, backend) == 1
