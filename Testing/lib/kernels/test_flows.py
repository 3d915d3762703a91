import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.kernels.reference.flows import advect, mismatch, pull_back


def random_steps(seed):
    """Steps on a small grid of any shape, long enough to carry some particles off it."""
    rng = np.random.default_rng(seed)
    return rng, rng.normal(0, 0.4, (rng.integers(1, 5), 3, *rng.integers(2, 8, 3))).astype(np.float32)


def interpolated(volume, points):
    return ndimage.map_coordinates(volume, points, order=1, mode="nearest")


@pytest.mark.parametrize("seed", range(5))
def test_particles_take_euler_steps_through_the_interpolated_velocity(seed, backend):
    _, steps = random_steps(seed)
    points = np.indices(steps.shape[2:], float)
    for step, reached in zip(steps, backend.kernel(advect)(steps), strict=True):
        points = points + [interpolated(part, points) for part in step]
        np.testing.assert_allclose(reached, points, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_compiled_pull_back_equals_the_reference(seed, compiled):
    rng, steps = random_steps(seed)
    force = (rng.normal(size=steps.shape[1:]) * (rng.random(steps.shape[2:]) < 0.7)).astype(np.float32)
    path = advect(steps)
    np.testing.assert_allclose(compiled.kernel(pull_back)(steps, path, force), pull_back(steps, path, force), atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_mismatch_is_the_weighted_squared_difference_and_both_twins_give_one_force(seed, compiled):
    rng, steps = random_steps(seed)
    places, moving = advect(steps)[-1], rng.random(rng.integers(2, 9, 3), np.float32)
    samples = np.vstack([rng.uniform(-1, 7, (3, 200)), rng.random((2, 200))]).astype(np.float32)
    to_moving = np.eye(4) + np.vstack([rng.normal(0, 0.2, (3, 4)), np.zeros(4)])
    warped = to_moving[:3, :3] @ [interpolated(part, samples[:3]) for part in places] + to_moving[:3, 3:]
    expected = (samples[4] * (interpolated(moving, warped) - samples[3]) ** 2).sum()

    forces = np.ones((2, *places.shape), np.float32)
    assert mismatch(places, samples, moving, to_moving, forces[0]) == pytest.approx(expected, rel=1e-4)
    assert compiled.kernel(mismatch)(places, samples, moving, to_moving, forces[1]) == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(forces[1], forces[0], atol=1e-4)
