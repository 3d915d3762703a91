"""Each kernel, on both backends, against SciPy or a slow and obvious version, on seeded random shapes."""

import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.kernels.reference import fields, sampling
from MultiAtlasSegLib.kernels.reference.affine import affine_moments
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian


@pytest.fixture(params=range(8))
def rng(request):
    return np.random.default_rng(request.param)


def volume(rng, *lead, smallest=1):
    return rng.random((*lead, *rng.integers(smallest, [8, 8, rng.choice([6, 50])])), np.float32)


def points_around(rng, shape):
    return (rng.uniform(-1.5, np.array(shape)[:, None] + 0.5, (3, 700))).astype(np.float32)


def inside(points, shape):
    return ((points >= -0.5) & (points <= np.array(shape)[:, None] - 0.5)).all(axis=0)


def linear(values, points):
    return ndimage.map_coordinates(values.astype(float), points, order=1, mode="nearest")


def test_linear_sampling_equals_scipy(backend, rng):
    values = volume(rng)
    points, sample = points_around(rng, values.shape), backend.kernel(sampling.sample_linear)
    assert np.allclose(sample(values, points, True), linear(values, points), atol=1e-5)
    assert np.allclose(sample(values, points, False), linear(values, points) * inside(points, values.shape), atol=1e-5)


def test_label_sampling_takes_the_largest_indicator(backend, rng):
    codes = np.array([0, 3, 700, 65535], np.uint16)
    labels = codes[(volume(rng) * 4).astype(int)]
    points = points_around(rng, labels.shape)
    shares = np.stack([linear(labels == code, points) for code in codes])
    expected = codes[shares.argmax(axis=0)] * inside(points, labels.shape)
    assert np.array_equal(backend.kernel(sampling.sample_labels)(labels, points), expected)


def test_vote_sampling_takes_the_largest_interpolated_share(backend, rng):
    codes = np.array([0, 3, 65535], np.uint16)
    a, b, c = volume(rng, 3)
    ranks, most = (a * 3).astype(int), 0.5 + 0.5 * b
    first, second, rest = codes[ranks], codes[(ranks + 1) % 3], (1 - most) * c
    points = points_around(rng, first.shape)
    shares = np.stack([linear(most * (first == code) + rest * (second == code), points) for code in codes])
    shares *= np.stack([linear(first == code, points) > 0 for code in codes])
    found = backend.kernel(sampling.sample_votes)(first, most, second, rest, points)
    assert np.array_equal(found, codes[shares.argmax(axis=0)] * inside(points, first.shape))


def test_lattice_sampling_equals_scipy(backend, rng):
    values = volume(rng)
    lines = [rng.uniform(-1, size, 6).astype(np.float32) for size in values.shape]
    expected = linear(values, np.meshgrid(*lines, indexing="ij"))
    assert np.allclose(backend.kernel(sampling.sample_lattice)(values, *lines), expected, atol=1e-5)


def test_coordinates_are_the_matrix_times_the_displaced_index(backend, rng):
    field, matrix = volume(rng, 3), rng.normal(size=(4, 4))
    indices = np.indices(field.shape[1:])

    def mapped(points):
        return np.einsum("ab,b...->a...", matrix[:3, :3], points) + matrix[:3, 3, None, None, None]

    plain = backend.kernel(sampling.affine_coordinates)(matrix, *field.shape[1:])
    assert np.allclose(plain, mapped(indices), atol=1e-4)
    assert np.allclose(backend.kernel(fields.displaced_coordinates)(matrix, field), mapped(indices + field), atol=1e-4)


def test_filters_equal_scipy(backend, rng):
    values = volume(rng)
    expected = ndimage.gaussian_filter(values, (0.5, 0, 2.0), mode="nearest", radius=(1, 0, 5))
    assert np.allclose(gaussian(values, (0.5, 0, 2.0), backend), expected, atol=1e-5)
    assert np.allclose(box_mean(values, 2, backend), ndimage.uniform_filter(values, 5, mode="nearest"), atol=1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_a_step_along_one_axis_composes_exactly(backend, rng, axis):
    field = volume(rng, 3, smallest=2)
    step = np.zeros_like(field)
    step[axis] = rng.uniform(-1, 1, field.shape[1:])
    expected = step + np.stack([linear(part, np.indices(part.shape) + step) for part in field])
    assert np.allclose(backend.kernel(fields.compose_step)(field, step), expected, atol=1e-5)


def test_acceleration_saturates_the_force(backend, rng):
    force = volume(rng, 3) - np.float32(0.5)
    velocity, squares = np.ones_like(force), (force**2).sum(axis=0)
    backend.kernel(fields.accelerate)(velocity, force, 0.6, 0.4, 2.0)
    assert np.allclose(velocity, 0.6 + 0.4 * force / np.sqrt(squares + 4 * squares.mean()), atol=1e-5)


def test_jacobian_equals_numpy_s_determinant(backend, rng):
    field = volume(rng, 3, smallest=2)
    matrices = np.moveaxis(np.array([np.gradient(part) for part in field]), (0, 1), (-2, -1)) + np.eye(3)
    assert np.allclose(backend.kernel(fields.jacobian_determinant)(field), np.linalg.det(matrices), atol=1e-4)


def test_affine_moments_hold_the_derivative_by_finite_differences(backend, rng):
    moving, fixed = volume(rng, smallest=4), rng.random(300, np.float32)
    points = rng.uniform(-1, 8, (300, 3)).astype(np.float32)
    matrix = np.eye(3, 4) + rng.normal(0, 0.05, (3, 4))

    def sampled(trial):
        return linear(moving, trial[:, :3] @ points.T + trial[:, 3:])

    slopes = [(sampled(matrix + 1e-8 * unit.reshape(3, 4)) - sampled(matrix)) / 1e-8 for unit in np.eye(12)]
    rows = np.array([*slopes, sampled(matrix), np.ones(300), fixed])
    assert np.allclose(backend.kernel(affine_moments)(moving, matrix, points, fixed), rows @ rows.T, atol=1e-2)
