import math

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.evaluation.scores import mean_dice, score_labels
from support.grids import centred_grid
from support.itk import itk_voxels, to_itk


def blobs(grid, seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(4, *grid.shape)), (0, 2, 2, 2))
    return LabelMap(noise.argmax(axis=0).astype(np.uint8), grid)


def itk_distances_to(labels, other, label):
    """From each surface voxel of `other` to the surface of `labels`, by ITK's contour filter and distance map."""
    first, second = (
        sitk.BinaryContour(sitk.ConstantPad(to_itk(each) == label, [1] * 3, [1] * 3)) for each in (labels, other)
    )
    distances = sitk.SignedMaurerDistanceMap(first, squaredDistance=False, useImageSpacing=True)
    return np.maximum(itk_voxels(distances)[itk_voxels(second) > 0], 0), first


@pytest.mark.parametrize("seed", [0, 1])
def test_scores_agree_with_simpleitk(grid_kind, seed):
    grid = centred_grid(grid_kind, spacing_mm=1.5)
    result, reference = blobs(grid, seed), blobs(grid, seed + 10)
    overlap, shapes = sitk.LabelOverlapMeasuresImageFilter(), sitk.LabelShapeStatisticsImageFilter()
    overlap.Execute(to_itk(result), to_itk(reference))
    shapes.Execute(to_itk(result))
    scores = score_labels(result, reference)
    assert [score.label for score in scores] == [1, 2, 3]
    for score in scores:
        there, first = itk_distances_to(result, reference, score.label)
        back, second = itk_distances_to(reference, result, score.label)
        hausdorff = sitk.HausdorffDistanceImageFilter()
        hausdorff.Execute(first, second)
        assert score.dice == pytest.approx(overlap.GetDiceCoefficient(score.label))
        assert score.overlap_ratio == pytest.approx(overlap.GetJaccardCoefficient(score.label))
        assert score.volume_mm3 == pytest.approx(shapes.GetPhysicalSize(score.label))
        assert score.hausdorff_mm == pytest.approx(hausdorff.GetHausdorffDistance(), abs=1e-4)
        assert score.mad_mm == pytest.approx(np.r_[there, back].mean(), abs=1e-4)
        assert score.hausdorff95_mm == pytest.approx(np.percentile(np.r_[there, back], 95), abs=1e-4)


def test_distances_on_a_sheared_grid_are_world_distances():
    grid = Grid((6, 6, 6), [[1, 0.5, 0, 0], [0, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    result, reference = np.zeros((2, 6, 6, 6), np.uint8)
    result[1, 1, 1] = reference[3, 3, 1] = 7
    (score,) = score_labels(LabelMap(result, grid), LabelMap(reference, grid))
    assert (score.dice, score.mad_mm, score.hausdorff_mm, score.volume_mm3) == pytest.approx((0, 5, 5, 6))


def test_a_missed_label_scores_zero_and_has_no_distance():
    grid = centred_grid("ras", (4, 4, 4))
    result, reference = np.zeros((2, 4, 4, 4), np.uint8)
    result[0] = reference[0] = 1
    reference[2], result[3] = 2, 3
    found, missed, invented = scores = score_labels(LabelMap(result, grid), LabelMap(reference, grid))
    assert (found.dice, found.hausdorff_mm, missed.dice, invented.dice) == (1, 0, 0, 0)
    assert math.isnan(missed.mad_mm) and math.isnan(invented.hausdorff_mm)
    assert mean_dice(scores) == 0.5
    assert [s.label for s in score_labels(LabelMap(result, grid), LabelMap(reference, grid), ids=[2, 9])] == [2]


def test_huge_ids_score_as_small_ones_do():
    grid = centred_grid("ras")
    ids = np.array([0, 2035, 614454277, 2**40])
    small = blobs(grid, 0), blobs(grid, 1)
    huge = [each.with_voxels(ids[each.voxels]) for each in small]
    expected = {ids[score.label]: (score.dice, score.mad_mm) for score in score_labels(*small)}
    assert {score.label: (score.dice, score.mad_mm) for score in score_labels(*huge)} == expected


def test_dice_of_half_overlapping_runs_is_a_half():
    assert dice_by_label(np.array([5, 5, 0, 1]), np.array([0, 5, 5, 1])) == {1: 1.0, 5: 0.5}


def test_empty_maps_have_no_scores():
    empty = LabelMap(np.zeros((3, 3, 3), np.uint8), centred_grid("ras", (3, 3, 3)))
    assert score_labels(empty, empty) == []


def test_maps_on_different_grids_are_not_scored_by_index():
    with pytest.raises(ValueError, match="one grid"):
        score_labels(blobs(centred_grid("ras"), 0), blobs(centred_grid("las"), 0))
