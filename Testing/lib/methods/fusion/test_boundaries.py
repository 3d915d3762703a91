import numpy as np
import pytest

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.measures.soft_volumes import soft_volumes_mm3
from MultiAtlasSegLib.methods.fusion.ambiguous import smooth_ambiguous_voxels
from MultiAtlasSegLib.methods.fusion.joint import joint_fusion
from MultiAtlasSegLib.methods.fusion.residuals import expected_image, follow_residuals
from MultiAtlasSegLib.methods.fusion.vote import vote

GRID = Grid((24, 12, 12), np.eye(4))
X = np.indices(GRID.shape)[0]


def atlas(labels, image=None, second=None):
    image = Scan(0.2 + 0.3 * labels if image is None else image, GRID)
    return WarpedAtlas("a", image, LabelMap(labels.astype(np.uint16), GRID), Transform(), second_channel=second)


@pytest.mark.parametrize("edge", [10, 14])
def test_a_boundary_moves_from_the_atlases_mean_to_the_scans_edge(fastest, edge):
    atlases, truth = [atlas(1 + (place <= X)) for place in (9, 11, 12, 13, 15)], 1 + (edge <= X)
    scan = atlas(truth).image
    fused = vote(scan, atlases, backend=fastest)
    assert not np.array_equal(fused.labels, truth)
    assert np.array_equal(follow_residuals(fused, scan, atlases, weight=0.4, backend=fastest).labels, truth)


@pytest.mark.parametrize("count", [2, 5])
def test_a_boundary_that_the_atlases_draw_by_convention_ignores_intensity(fastest, count):
    """The second label is the brighter, but no atlas has an edge where it begins."""
    image = np.where(X < 18, 0.4, 0.8)
    atlases = [atlas(1 + (place <= X), image) for place in (9, 15, 11, 12, 13)[:count]]
    scan = Scan(image + 0.2 * (X == 10), GRID)
    fused = vote(scan, atlases, backend=fastest)
    followed = follow_residuals(fused, scan, atlases, weight=3, backend=fastest)
    assert soft_volumes_mm3(followed, GRID, 3) == pytest.approx(soft_volumes_mm3(fused, GRID, 3), abs=0.5)


@pytest.mark.parametrize("gain", [0.7, 1.0])
def test_thinner_bright_blades_are_not_taken_for_a_darker_scan(fastest, gain):
    def blades(thickness):
        return 1 + (thickness > X % 8)

    atlases = [atlas(blades(thickness)) for thickness in (3, 5, 5, 5, 6)]
    scan = Scan(gain * atlas(blades(3)).image.voxels, GRID)
    expected = expected_image(vote(scan, atlases, backend=fastest), scan, atlases, fastest)
    assert expected == pytest.approx(gain * np.mean([each.image.voxels for each in atlases], axis=0), rel=1e-4)


def test_a_small_doubtful_structure_survives_the_vote_without_gaining_soft_volume(fastest):
    def blob(place):
        return np.pad(np.ones((3, 3, 3), int), [(place, 21 - place), (4, 5), (4, 5)])

    atlases = [atlas(blob(place)) for place in (8, 9, 11, 12, 14)]
    fused = vote(atlases[0].image, atlases, backend=fastest)
    settled = smooth_ambiguous_voxels(fused, sigma_voxels=0, size_exponent=0.05)
    assert not fused.labels.any() and settled.labels.sum() >= 27
    assert soft_volumes_mm3(settled, GRID, 2)[1] < 1.4 * 27


def test_the_second_channel_decides_where_the_first_is_blind(fastest):
    flat, textures = np.full(GRID.shape, 0.5), np.random.default_rng(0).uniform(size=(3, *GRID.shape))
    atlases = [atlas(np.full(GRID.shape, 1 + (n > 0)), flat, Scan(textures[n], GRID)) for n in range(3)]
    scan, second = Scan(flat, GRID), Scan(textures[0], GRID)
    assert (joint_fusion(scan, atlases, backend=fastest).labels == 2).all()
    assert (joint_fusion(scan, atlases, second=second, search_radius_voxels=0, backend=fastest).labels == 1).all()
