"""What the quality check measures, against values known otherwise."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.quality.agreement import agreement_findings, structure_agreement
from MultiAtlasSegLib.quality.coverage import Coverage, face_areas_mm2
from MultiAtlasSegLib.quality.evidence import AlignedAtlas
from MultiAtlasSegLib.quality.folds import fold_findings, folded_share
from support.grids import AXES

GRID = Grid((12, 10, 8), np.diag([2.0, 1, 3, 1]))


def warped(labels, transform=None):
    return WarpedAtlas("a", Scan(labels, GRID), LabelMap(labels, GRID), transform or Transform())


def points_of(grid):
    return grid.to_world(np.argwhere(np.ones(np.array(grid.shape) - 2)) + 1)


def test_agreement_is_each_atlas_s_dice_with_the_result():
    fused, votes = np.random.default_rng(0).integers(0, 4, (2, *GRID.shape), np.uint16)
    (row,) = structure_agreement(fused, [warped(votes)], 5)
    assert dict(enumerate(row[1:4], start=1)) == pytest.approx(dice_by_label(fused, votes))
    assert np.isnan(row[[0, 4]]).all()


def test_the_folded_share_is_that_of_the_jacobian_determinant(grid_kind):
    index2world = np.eye(4)
    index2world[:3, :3] = np.asarray(AXES[grid_kind])[:3, :3]
    grid = Grid(GRID.shape, index2world)
    field = DisplacementField.from_voxels(np.random.default_rng(0).normal(size=(3, *grid.shape)), grid)
    expected = np.mean(field.jacobian_determinant()[1:-1, 1:-1, 1:-1] <= 0)
    assert 0.1 < expected < 0.5
    assert folded_share(Transform(displacement=field), points_of(grid)) == pytest.approx(expected)


@pytest.mark.parametrize(("sigma_voxels", "severities"), [(0.1, []), (0.5, ["warn"]), (2.0, ["fail"])])
def test_folds_warn_and_then_fail(sigma_voxels, severities):
    field = DisplacementField.from_voxels(np.random.default_rng(0).normal(0, sigma_voxels, (3, *GRID.shape)), GRID)
    atlas = warped(np.zeros(GRID.shape, np.uint16), Transform(displacement=field))
    assert [finding.severity for finding in fold_findings([atlas], points_of(GRID), {})] == severities


@pytest.mark.parametrize(("dice", "severities"), [([0.7, 0.8], []), ([0.4, 0.45], ["warn"]), ([0.1, 0.2], ["fail"])])
def test_disagreement_warns_and_then_fails(dice, severities):
    assert [finding.severity for finding in agreement_findings(np.array(dice), 0.55, {})] == severities


def test_coverage_and_faces_of_a_bar_that_is_cut_at_a_quarter():
    bar = np.zeros(GRID.shape, np.uint16)
    bar[2:10, 3:5, 2:6] = 1
    box = (slice(0, 4), slice(0, 10), slice(0, 8))
    coverage = Coverage.of(AlignedAtlas.of(Scan(bar, GRID), LabelMap(bar, GRID), np.eye(4), [GRID.cropped(box)]), 2)
    assert (coverage.by_code[1], coverage.share, coverage.span) == pytest.approx((0.25, 0.25, 1), abs=1e-5)
    assert face_areas_mm2(LabelMap(bar, GRID).cropped(box), 2)[1] == pytest.approx(2 * 4 * 3)
