import itertools

import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.grid import Grid, bounding_box, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.itk import field_to_itk
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from support.grids import centred_grid, world_points
from support.itk import field_from_itk, itk_grid, itk_voxels, to_itk

LPS = np.array([-1, -1, 1])


def ramp(grid):
    return Scan(world_points(grid) @ [1.0, 2.0, 3.0], grid)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_axis_order_and_flip_has_the_same_canonical_form(order):
    clean = centred_grid("ras", (4, 5, 6), centre=(3, -7, 11))
    for signs in itertools.product((1, -1), repeat=3):
        shape = np.array(clean.shape)[list(order)]
        matrix = np.eye(4)
        matrix[:3, :3] = np.eye(3)[:, order] * signs
        matrix[:3, 3] = clean.centre - matrix[:3, :3] @ ((shape - 1) / 2)
        canonical = ramp(Grid(shape, matrix)).canonical()
        assert canonical.grid.matches(clean)
        assert np.array_equal(canonical.voxels, ramp(clean).voxels)


def test_a_crop_keeps_values_in_place_and_pads_with_zeros(grid_kind):
    scan = ramp(centred_grid(grid_kind, (6, 7, 8)))
    cropped = scan.cropped(make_box((-2, 1, 3), (4, 6, 10)))
    assert np.allclose(cropped.voxels[2:, :, :5], ramp(cropped.grid).voxels[2:, :, :5], atol=1e-4)
    assert not cropped.voxels[:2].any() and not cropped.voxels[:, :, 5:].any()


def test_a_coarser_grid_covers_the_same_space(grid_kind):
    grid = centred_grid(grid_kind, (8, 12, 6))
    coarse = grid.coarsened((2, 4, 1))
    assert coarse.shape == (4, 3, 6)
    assert np.allclose(coarse.to_world([-0.5] * 3), grid.to_world([-0.5] * 3))
    assert coarse.size * coarse.voxel_volume_mm3 == pytest.approx(grid.size * grid.voxel_volume_mm3)


def test_boxes_hold_exactly_what_they_are_made_around(grid_kind):
    grid, mask = centred_grid(grid_kind), np.zeros((20, 24, 22), bool)
    mask[3, 9, 5] = mask[7, 4, 21] = True
    assert bounding_box(mask) == grid.box_around(grid.to_world(np.argwhere(mask))) == make_box((3, 4, 5), (8, 10, 22))
    assert bounding_box(mask, margin=4) == make_box((0, 0, 1), (12, 14, 22))
    assert bounding_box(mask & False) is None
    assert grid.box_around([[500, 500, 500]]) is None


def test_simpleitk_puts_each_voxel_at_the_same_place(grid_kind):
    scan = ramp(centred_grid(grid_kind, centre=(10, -20, 5)))
    image = to_itk(scan)
    assert np.allclose(image.TransformIndexToPhysicalPoint((3, 5, 7)) * LPS, scan.grid.to_world([3, 5, 7]))
    assert image[3, 5, 7] == scan.voxels[3, 5, 7]
    assert itk_grid(image).matches(scan.grid) and np.array_equal(itk_voxels(image), scan.voxels)


def test_simpleitk_moves_points_as_the_field_does(grid_kind):
    grid, rng = centred_grid(grid_kind), np.random.default_rng(0)
    field = DisplacementField(rng.normal(size=(3, *grid.shape)), grid)
    peer = sitk.DisplacementFieldTransform(field_to_itk(field))
    for point in rng.uniform(-5, 5, (10, 3)):
        assert np.allclose(peer.TransformPoint(point * LPS) * LPS, Transform(displacement=field)(point), atol=1e-4)
    assert np.array_equal(field_from_itk(field_to_itk(field)).vectors_mm, field.vectors_mm)


def test_a_linear_field_has_its_matrix_s_determinant(grid_kind):
    grid, matrix = centred_grid(grid_kind), np.random.default_rng(1).uniform(-0.2, 0.2, (3, 3))
    field = DisplacementField(np.moveaxis(world_points(grid) @ matrix.T, -1, 0), grid)
    assert np.allclose(field.jacobian_determinant(), np.linalg.det(np.eye(3) + matrix), atol=1e-4)
    assert np.allclose(DisplacementField.from_voxels(field.in_voxels(), grid).vectors_mm, field.vectors_mm, atol=1e-5)


def test_impossible_values_are_refused():
    grid = centred_grid("ras", (2, 2, 2))
    with pytest.raises(ValueError, match="invertible"):
        Grid((2, 2, 2), np.zeros((4, 4)))
    with pytest.raises(ValueError, match="shape"):
        Scan(np.zeros((2, 2, 3)), grid)
    with pytest.raises(ValueError, match="integer"):
        LabelMap(np.zeros((2, 2, 2)), grid)
