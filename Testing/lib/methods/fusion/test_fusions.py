import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.fusion.ambiguous import smooth_ambiguous_voxels
from MultiAtlasSegLib.methods.fusion.joint import joint_fusion
from MultiAtlasSegLib.methods.fusion.staple import staple
from MultiAtlasSegLib.methods.fusion.vote import vote
from support.grids import centred_grid
from support.itk import itk_voxels, to_itk

GRID = centred_grid("ras", (30, 70, 20))  # more than one block along two axes


def blobs(seed):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=GRID.shape), 2)
    return np.digitize(smooth, np.quantile(smooth, [0.33, 0.66])).astype(np.uint16)


def atlas(labels, seed=0):
    image = 0.2 + 0.25 * labels + np.random.default_rng(seed).normal(0, 0.01, GRID.shape)
    return WarpedAtlas(str(seed), Scan(image, GRID), LabelMap(labels, GRID), Transform())


TRUTH = blobs(0)
SCAN = atlas(TRUTH, 99).image


def test_the_majority_is_simpleitk_s_wherever_that_decides(backend):
    atlases = [atlas(blobs(seed), seed) for seed in range(5)]
    expected = itk_voxels(sitk.LabelVoting([to_itk(a.labels) for a in atlases], 9))
    fused = vote(SCAN, atlases, backend=backend)
    assert np.array_equal(fused.labels[expected != 9], expected[expected != 9])
    assert np.allclose(fused.confidence, np.mean([a.labels.voxels == fused.labels for a in atlases], axis=0))


@pytest.mark.parametrize("order", [1, -1])
def test_a_tie_goes_to_the_atlas_that_looks_like_the_scan(backend, order):
    fused = vote(SCAN, [atlas(TRUTH), atlas(blobs(1), 1)][::order], backend=backend)
    assert np.mean(fused.labels == TRUTH) > 0.98


def test_a_heavy_atlas_outvotes_two_light_ones(backend):
    fused = vote(SCAN, [atlas(blobs(1)), atlas(TRUTH), atlas(TRUTH)], weights=[3, 1, 1], backend=backend)
    assert np.array_equal(fused.labels, blobs(1))


def test_staple_trusts_the_reliable_raters():
    rng = np.random.default_rng(0)
    raters = [
        atlas(np.where(rng.random(GRID.shape) < error, rng.integers(0, 3, GRID.shape), TRUTH).astype(np.uint16))
        for error in (0.05, 0.05, 0.1, 0.9, 0.9, 0.9, 0.9)
    ]
    fused, peer = staple(raters), itk_voxels(sitk.MultiLabelSTAPLE([to_itk(a.labels) for a in raters]))
    assert np.mean(vote(SCAN, raters, backend=Backend()).labels == TRUTH) < 0.96
    assert np.mean(fused.labels == TRUTH) > 0.99
    assert np.mean(fused.labels == peer) > 0.99


def test_joint_fusion_lets_one_right_atlas_beat_four_copies_of_a_wrong_one(backend):
    atlases = [atlas(TRUTH), *[atlas(blobs(1), seed) for seed in range(1, 5)]]
    fused = joint_fusion(SCAN, atlases, backend=backend)
    assert np.mean(fused.labels == TRUTH) > 0.97
    assert (fused.confidence >= fused.runner_up_share).all() and fused.confidence.max() <= 1 + 1e-6


def test_the_patch_search_mends_misregistration_by_a_voxel(backend):
    atlases = [atlas(np.roll(TRUTH, 1, axis), axis) for axis in range(3)]
    inner = np.zeros(GRID.shape, bool)
    inner[4:-4, 4:-4, 4:-4] = True
    inner &= np.ptp([a.labels.voxels for a in atlases], axis=0) > 0  # what all agree on is never looked at
    right = [
        np.mean((joint_fusion(SCAN, atlases, search_radius_voxels=radius, backend=backend).labels == TRUTH)[inner])
        for radius in (0, 1)
    ]
    assert right[0] < 0.92 and right[1] > 0.995


def test_joint_fusion_is_the_same_on_any_threads_and_nearly_so_on_both_backends(compiled):
    atlases = [atlas(np.roll(TRUTH, seed, seed % 3), seed) for seed in range(1, 6)]
    one, three, plain = (joint_fusion(SCAN, atlases, backend=b) for b in (compiled, Backend("numba", 3), Backend()))
    assert np.array_equal(one.confidence, three.confidence) and np.array_equal(one.labels, three.labels)
    assert np.mean(one.labels == plain.labels) > 0.999


def contested(labels, runner_up, share):
    return Fused(labels, (1 - share).astype(np.float32), runner_up, share.astype(np.float32))


def test_a_narrow_win_against_all_neighbours_is_overturned_and_a_clear_one_stands():
    labels, share = np.ones((9, 9, 9), np.uint16), np.zeros((9, 9, 9))
    labels[0, 0, 0] = labels[4, 4, 4] = labels[7, 7, 7] = 2
    share[0, 0, 0], share[4, 4, 4], share[7, 7, 7] = 0.45, 0.45, 0.1
    settled = smooth_ambiguous_voxels(contested(labels, np.ones_like(labels), share), sigma_voxels=0.7, size_exponent=0)
    assert np.argwhere(settled.labels == 2).tolist() == [[7, 7, 7]]
    assert settled.runner_up[4, 4, 4] == 2
    assert np.allclose(settled.confidence + settled.runner_up_share, 1)


def test_a_close_vote_leans_to_the_smaller_structure_by_the_stated_power():
    labels, share = np.ones((10, 10, 10), np.uint16), np.zeros((10, 10, 10))
    labels[0, 0, :9], share[5, 5, 5], share[6, 6, 6] = 2, 0.45, 0.4
    settled = smooth_ambiguous_voxels(
        contested(labels, np.full_like(labels, 2), share), sigma_voxels=0, size_exponent=0.05
    )
    assert (settled.labels[5, 5, 5], settled.labels[6, 6, 6]) == (2, 1)
    odds = settled.confidence[5, 5, 5] / settled.runner_up_share[5, 5, 5]
    assert odds == pytest.approx(0.45 / 0.55 * (992 / 10) ** 0.05, rel=1e-4)
