"""The compiled kernels of the symmetric and demons registrations, held to their references."""

import numpy as np
import pytest

from MultiAtlasSegLib.kernels.reference.correlation import pack_corners
from MultiAtlasSegLib.kernels.reference.demons import demons_step
from MultiAtlasSegLib.kernels.reference.symmetric import warp_by_control_grid, window_scale


@pytest.fixture(params=range(6))
def random(request):
    return np.random.default_rng(request.param)


def test_warping_through_nodes_agrees_inside_and_outside_the_image(random, compiled):
    packed = pack_corners(random.random(random.integers(1, 9, 3), np.float32))
    positions = random.uniform(-3, 10, (3, *random.integers(2, 7, 3))).astype(np.float32)
    expected = warp_by_control_grid(packed, positions)
    assert np.allclose(compiled.kernel(warp_by_control_grid)(packed, positions), expected, atol=1e-5)


def test_window_scales_agree(random, compiled):
    shape = random.integers(5, 12, 3)
    mean = random.random(shape, np.float32) * (random.random((*shape[:2], 1)) < 0.5)
    squares = [mean * mean * np.float32(1.5) for _ in range(2)]
    window_scale(mean, squares[0], 2e-4)
    compiled.kernel(window_scale)(mean, squares[1], 2e-4)
    assert np.allclose(*squares, rtol=1e-3)


def test_a_demons_step_agrees(random, compiled):
    fixed, moving = (random.random(random.integers(2, 9, 3), np.float32) for _ in range(2))
    matrix, spacing_mm = np.eye(4) + random.normal(0, 0.2, (4, 4)), random.uniform(0.5, 3, 3)
    expected = random.normal(0, 2, (3, *fixed.shape)).astype(np.float32)
    field = expected.copy()
    demons_step(fixed, moving, matrix, spacing_mm, expected)
    compiled.kernel(demons_step)(fixed, moving, matrix, spacing_mm, field)
    assert np.allclose(field, expected, atol=1e-3)
