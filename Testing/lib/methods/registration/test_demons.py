"""Demons, and the local affine registration before it."""

import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid, scheduled_levels
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.reference.demons import demons_step
from MultiAtlasSegLib.methods.registration.demons import compacted, register_demons
from MultiAtlasSegLib.methods.registration.local_affine import refine_with_demons, register_local_affine
from support.deformations import harmonic, inner_points, mean_distance, textured
from support.grids import centred_grid, world_points
from support.itk import field_from_itk, to_itk

SHAPE = (64, 32, 32)  # long enough for two levels of local affine registration
GRID = centred_grid("ras", SHAPE)
ATLAS = textured(centred_grid("lps", (84, 60, 84)))
DEMONS = {"iterations": (30, 20), "sigma_voxels": 1.0}


def local_affine(scan, backend, iterations=(6, 6)):
    pyramids = Pyramid(scan, backend), Pyramid(ATLAS, backend)
    return register_local_affine(*pyramids, Transform(), iterations=iterations, backend=backend)


def test_three_steps_equal_those_of_itks_demons(backend):
    grid = Grid((18, 16, 14), np.diag([-1.0, -1.5, 2.0, 1]))
    scan, atlas = textured(grid, lambda points: points + 0.7), textured(grid)
    field = np.zeros((3, *grid.shape), np.float32)
    for _ in range(3):
        backend.kernel(demons_step)(scan.voxels, atlas.voxels, np.eye(4), grid.spacing_mm, field)
    itk = sitk.DemonsRegistrationFilter()
    itk.SetNumberOfIterations(3)
    itk.SmoothDisplacementFieldOff()
    itk.SetIntensityDifferenceThreshold(0)
    itk.SetMaximumRMSError(0)
    expected = field_from_itk(itk.Execute(to_itk(scan), to_itk(atlas))).vectors_mm
    inside = (slice(None), *[slice(3, -3)] * 3)
    assert np.abs(expected[inside]).max() > 1
    assert np.allclose(DisplacementField.from_voxels(field, grid).vectors_mm[inside], expected[inside], atol=0.01)


def test_demons_recovers_a_known_deformation(grid_kind, fastest):
    scan, points = textured(centred_grid(grid_kind, (36, 36, 36)), harmonic), inner_points()
    found = register_demons(Pyramid(scan, fastest), Pyramid(ATLAS, fastest), Transform(), **DEMONS, backend=fastest)
    assert mean_distance(points, harmonic(points)) > 2
    assert mean_distance(found(points), harmonic(points)) < 0.3


def test_local_affine_recovers_a_known_deformation(grid_kind, fastest):
    scan, points = textured(centred_grid(grid_kind, SHAPE), harmonic), inner_points()
    assert mean_distance(local_affine(scan, fastest).scan_to_atlas(points), harmonic(points)) < 0.2


def test_one_step_on_one_cell_finds_a_shear_which_no_translation_could(fastest):
    shear = np.array([[0, 0.15, 0], [0, 0, -0.15], [0.1, 0, 0]])
    grid = centred_grid("ras", (4, 4, 4), spacing_mm=1.5)
    fit = local_affine(textured(grid, lambda points: points + points @ shear.T), fastest, iterations=(1,))
    found = fit.scan_to_atlas.displacement.gradient()[:, :, 1:3, 1:3, 1:3].mean(axis=(2, 3, 4))
    assert np.corrcoef(found.ravel(), shear.ravel())[0, 1] > 0.7


def test_local_affine_recovers_a_bias_field_that_defeats_demons(backend):
    gain = 0.8 + 0.015 * world_points(GRID)[..., 0]
    plain, points = textured(GRID, harmonic), inner_points()
    scan = plain.with_voxels(plain.voxels * gain)
    fit, pyramid, inside = local_affine(scan, backend), Pyramid(scan, backend), (slice(8, -8),) * 3
    assert np.abs(warp_scan(fit.contrast, GRID, backend=backend).voxels - gain)[inside].mean() < 0.05
    assert np.abs(fit.corrected(ATLAS, GRID, backend).voxels - scan.voxels)[inside].mean() < 0.01
    whole = refine_with_demons(pyramid, ATLAS, fit, **DEMONS, backend=backend)
    baseline = register_demons(pyramid, Pyramid(ATLAS, backend), Transform(), **DEMONS, backend=backend)
    assert mean_distance(whole(points), harmonic(points)) < 0.3
    assert mean_distance(baseline(points), harmonic(points)) > 1


def test_an_offset_is_taken_up_by_the_brightness(fastest):
    plain = textured(GRID)
    fit = local_affine(plain.with_voxels(0.7 * plain.voxels + 0.2), fastest)
    assert np.median(fit.brightness.voxels) == pytest.approx(0.2, abs=0.05)
    assert np.median(fit.contrast.voxels) == pytest.approx(0.7, abs=0.1)
    assert mean_distance(fit.scan_to_atlas(inner_points()), inner_points()) < 0.2


def test_varying_contrast_and_brightness_are_recovered_together_with_a_deformation(fastest):
    x, y, _ = np.moveaxis(world_points(GRID), -1, 0)
    contrast, brightness = 0.75 + 0.006 * x, 0.12 + 0.005 * y
    plain, points, inside = textured(GRID, harmonic), inner_points(), (slice(8, -8),) * 3
    fit = local_affine(plain.with_voxels(contrast * plain.voxels + brightness), fastest, iterations=(30, 6))
    for found, true in zip(fit.maps_on(GRID, fastest), (contrast, brightness), strict=True):
        assert np.abs(found - true)[inside].mean() < 0.04
        assert np.corrcoef(found[inside].ravel(), true[inside].ravel())[0, 1] > 0.75
    assert mean_distance(fit.scan_to_atlas(points), harmonic(points)) < 0.3


def test_a_scan_too_small_for_the_coarse_levels_is_still_corrected(fastest):
    plain = textured(centred_grid("ras", (24, 24, 24)))
    scan = plain.with_voxels(0.6 * plain.voxels)
    fit = local_affine(scan, fastest, iterations=(6, 6, 4, 0))
    assert np.abs(fit.corrected(ATLAS, scan.grid, fastest).voxels - scan.voxels).mean() < 0.01


@pytest.mark.parametrize(
    ("length", "iterations", "expected"),
    [
        (200, (6, 5, 4, 0), [(2, 5), (1, 4)]),
        (50, (6, 5, 4, 0), [(0, 4)]),
        (200, (6, 0, 0, 0), [(2, 6)]),
        (280, (6, 4), [(3, 6), (2, 6), (1, 6), (0, 4)]),
        (50, (0, 0), []),
    ],
)
def test_small_levels_are_left_out_but_never_all_the_work(fastest, length, iterations, expected):
    scan = Pyramid(textured(centred_grid("ras", (length, 4, 4))), fastest)
    assert scheduled_levels(scan, iterations, fewest_voxels=32) == expected


def test_a_compacted_field_keeps_what_differs_between_thick_slices(fastest):
    grid, vectors = Grid((12, 12, 6), np.diag([1.0, 1, 4, 1])), np.zeros((3, 12, 12, 6))
    vectors[0, ..., 1::2] = 1
    field = compacted(DisplacementField(vectors, grid), grid, fastest)
    assert field.grid.size < grid.size / 2
    assert np.allclose(field.at(world_points(grid)), np.moveaxis(vectors, 0, -1), atol=1e-4)


def test_unrelated_images_give_no_folds(fastest):
    scan = Pyramid(textured(GRID, lambda points: points[..., ::-1] + 50), fastest)
    fit = local_affine(scan.scan, fastest, iterations=(4, 2))
    found = refine_with_demons(scan, ATLAS, fit, iterations=(30, 20), sigma_voxels=0.5, backend=fastest)
    assert found.displacement.jacobian_determinant().min() > 0
