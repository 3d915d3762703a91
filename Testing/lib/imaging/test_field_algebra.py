"""Composition and inversion, against closed forms."""

import numpy as np

from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import composed, inverse_transform, inverted
from support.grids import centred_grid, world_points


def field_of(function, grid):
    return DisplacementField(np.moveaxis(function(world_points(grid)), -1, 0), grid)


def test_a_shift_then_a_scaling_compose_in_that_order(grid_kind, backend):
    shift = np.array([2.0, -1, 3])
    first = field_of(lambda x: 0 * x + shift, centred_grid(grid_kind))
    both = composed(first, field_of(lambda x: 0.5 * x, centred_grid("lps", spacing_mm=4.0)), backend=backend)
    expected = field_of(lambda x: 1.5 * (x + shift) - x, first.grid)
    assert np.allclose(both.vectors_mm, expected.vectors_mm, atol=1e-3)


def test_the_inverse_of_a_threefold_stretch_is_a_third(grid_kind, backend):
    grid = centred_grid(grid_kind)
    inverse = inverted(field_of(lambda x: 2 * x, grid), backend=backend)
    assert np.allclose(inverse.vectors_mm, field_of(lambda x: x / 3 - x, grid).vectors_mm, atol=0.02)


def test_a_transform_and_its_inverse_return_every_point(grid_kind, fastest):
    affine = np.array([[-1.1, 0.1, 0, 30], [0.2, 0.9, 0.1, -12], [0, -0.1, 1, 5], [0, 0, 0, 1]])
    transform = Transform(affine, field_of(lambda x: 3 * np.sin(x[..., ::-1] / 7), centred_grid(grid_kind)))
    points = np.random.default_rng(0).uniform(-3, 3, (200, 3))
    assert np.allclose(inverse_transform(transform, backend=fastest)(transform(points)), points, atol=0.05)
