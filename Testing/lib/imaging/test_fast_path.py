from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.core.grid import Grid, apply_matrix, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.affine import register_affine
from MultiAtlasSegLib.imaging.fields import unfolded
from MultiAtlasSegLib.imaging.foreground import normalized
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.similarity import LocalCorrelation
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_labels, warp_scan
from support.grids import centred_grid, world_points


@cache
def brain():
    return normalized(phantom_subject(1, spacing_mm=3.0).scan)


def error_mm(found, true, scan):
    points = world_points(scan.grid)[scan.voxels > 0.2]
    return np.linalg.norm(found(points) - true(points), axis=1).mean()


def waves(grid, amplitude_mm):
    return DisplacementField(amplitude_mm * np.sin(np.moveaxis(world_points(grid), -1, 0)[[1, 2, 0]] / 22), grid)


def test_warping_samples_where_the_transform_points(backend, grid_kind):
    source, target = centred_grid("oblique", (50, 50, 50)), centred_grid(grid_kind, (12, 14, 10))
    affine = np.eye(4) + np.pad(np.random.default_rng(0).uniform(-0.2, 0.2, (3, 4)), ((0, 1), (0, 0)))
    transform = Transform(affine, waves(centred_grid("ras", (9, 9, 9), 3.0), 3))
    warped = warp_scan(Scan(world_points(source) @ [1.0, 2, 3], source), target, transform, backend=backend)
    assert np.allclose(warped.voxels, transform(world_points(target)) @ [1.0, 2, 3], atol=1e-3)


def test_ids_too_large_for_a_code_are_never_wrapped(backend):
    labels = LabelMap(np.full((2, 2, 2), 70000), centred_grid("ras", (2, 2, 2)))
    with pytest.raises(ValueError, match="encode"):
        warp_labels(labels, labels.grid, backend=backend)


def test_coarsening_averages_fine_detail_away(backend):
    grid = centred_grid("ras", (30, 30, 30))
    stripes = Scan(np.indices(grid.shape)[0] % 2, grid)
    assert np.allclose(resample_scan(stripes, grid.coarsened(3), backend=backend).voxels[1:-1], 0.5, atol=0.02)


@pytest.mark.parametrize("degrees", [(0, 0, 0), (35, 0, 0), (-20, 20, 25)])
def test_an_affine_motion_is_recovered_from_a_far_origin(fastest, grid_kind, degrees):
    grid = centred_grid(grid_kind, (64, 64, 64), 3.4, centre=(300, -150, 90))
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * [1.08, 0.95, 1.0]
    affine[:3, 3] = brain().grid.centre - affine[:3, :3] @ grid.centre + [5, -4, 3]
    scan = warp_scan(brain(), grid, Transform(affine), backend=fastest)
    assert error_mm(register_affine(scan, brain(), backend=fastest), Transform(affine), scan) < 1.0


def test_a_slab_is_placed_where_it_was_cut(fastest):
    nx, ny, nz = brain().grid.shape
    slab = brain().cropped(make_box((0, 0, nz // 2), (nx, ny, nz // 2 + 14)))
    shift = np.eye(4)
    shift[:3, 3] = 40
    slab = Scan(slab.voxels, Grid(slab.grid.shape, shift @ slab.grid.index2world))
    found = register_affine(slab, brain(), backend=fastest)
    assert error_mm(found, lambda points: apply_matrix(np.linalg.inv(shift), points), slab) < 1.5


def test_a_deformation_is_recovered_under_a_bias_field_without_folds(backend, grid_kind):
    grid = centred_grid(grid_kind, (60, 66, 60), 3.0, centre=brain().grid.centre)
    true = Transform(displacement=waves(grid, 5))
    scan = warp_scan(brain(), grid, true, backend=backend)
    scan = scan.with_voxels(scan.voxels * np.linspace(0.6, 1, grid.shape[1])[:, None])
    target = CorrelationTarget(Pyramid(scan, backend), iterations=(15, 10, 10), backend=backend)
    found, similarity = target.register(Pyramid(brain(), backend), Transform())
    assert error_mm(Transform(), true, scan) > 5
    assert error_mm(found, true, scan) < 2
    assert similarity > 0.9
    assert found.displacement.jacobian_determinant().min() > 0


def test_unfolding_mends_a_fold_and_leaves_the_rest(backend):
    field = np.zeros((3, 30, 30, 30), np.float32)
    field[0, 8, 8, 8], field[1, 24, 24, 24] = 6, 0.5
    mended = unfolded(field, backend)
    assert DisplacementField(field, centred_grid("ras", (30, 30, 30))).jacobian_determinant().min() < 0
    assert DisplacementField(mended, centred_grid("ras", (30, 30, 30))).jacobian_determinant().min() > 0
    assert mended[1, 24, 24, 24] == 0.5


def test_local_correlation_is_pearson_s_in_each_window(backend):
    a, b = np.random.default_rng(0).random((2, 9, 9, 9), np.float32)
    fit = LocalCorrelation(a, backend=backend)
    expected = np.corrcoef(a[2:7, 2:7, 2:7].ravel(), (a + b)[2:7, 2:7, 2:7].ravel())[0, 1]
    assert fit.map(a + b)[4, 4, 4] == pytest.approx(expected, abs=0.005)
    assert fit.score(a) == pytest.approx(1, abs=1e-3)
