import numpy as np
import pytest

from MultiAtlasSegLib.kernels.reference.joint import best_shifts, joint_weights, patch_votes
from MultiAtlasSegLib.kernels.reference.votes import tally

SHAPE, NOISE = (14, 15, 17), 1e-3
PLANE, ROW = SHAPE[1] * SHAPE[2], SHAPE[2]


def cube(radius):
    return (np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius) @ [PLANE, ROW, 1]


def inner(margin, step=1):
    return np.arange(np.prod(SHAPE)).reshape(SHAPE)[(slice(margin, -margin, step),) * 3].ravel()


def patch(image, centre):
    values = image[centre + cube(2)].astype(float)
    return (values - values.mean()) / np.sqrt(values.var() + NOISE)


@pytest.mark.parametrize("radius", range(4))
def test_the_best_shift_is_that_of_an_exhaustive_search(backend, radius):
    scan, atlas = np.random.default_rng(0).random((2, np.prod(SHAPE)), np.float32)
    centres = inner(2 + radius, 2)
    expected = [max(cube(radius), key=lambda shift: patch(scan, c) @ patch(atlas, c + shift)) for c in centres]
    assert backend.kernel(best_shifts)(scan, atlas, centres, cube(radius), PLANE, ROW, NOISE).tolist() == expected


@pytest.mark.parametrize(("count", "beta"), [(1, 2.0), (6, 2.0), (9, 1.5)])
def test_the_weights_solve_the_paper_s_system(backend, count, beta):
    rng, centres = np.random.default_rng(count), inner(3, 2)
    scan = rng.random(np.prod(SHAPE), np.float32)
    atlases = (scan + rng.normal(size=(count, len(scan))) * rng.uniform(0.1, 1, (count, 1))).astype(np.float32)
    shifts = rng.choice([0, 0, 0, 1, -ROW, PLANE], (len(centres), count))
    weights = backend.kernel(joint_weights)(scan, atlases, centres, shifts, PLANE, ROW, NOISE, 0.1, beta)
    for centre, moves, found in zip(centres, shifts, weights, strict=True):
        errors = np.abs([patch(a, centre + move) - patch(scan, centre) for a, move in zip(atlases, moves, strict=True)])
        solved = np.linalg.solve((errors @ errors.T / 125) ** beta + 0.1 * np.eye(count), np.ones(count))
        assert np.allclose(found, solved / solved.sum(), atol=1e-3)


def test_patch_votes_equal_a_dense_count(backend):
    rng, centres, voxels = np.random.default_rng(2), inner(3, 2), inner(4)
    labels = rng.choice(np.array([0, 2, 5, 300], np.uint16), (5, np.prod(SHAPE)))
    shifts = rng.choice(cube(1), (len(centres), 5))
    weights = rng.uniform(-0.1, 0.5, shifts.shape).astype(np.float32)
    closeness = rng.uniform(0.5, 1, 125).astype(np.float32)
    dense = np.zeros((labels.shape[1], 301))
    for centre, moves, amounts in zip(centres, shifts, weights, strict=True):
        for atlas in range(5):
            dense[centre + cube(2), labels[atlas, centre + cube(2) + moves[atlas]]] += amounts[atlas] * closeness
    dense = dense[voxels].clip(0)
    codes, shares = backend.kernel(patch_votes)(labels, voxels, centres, shifts, weights, cube(2), closeness)
    assert np.array_equal(codes, np.argsort(-dense)[:, :2].T)
    assert np.allclose(shares, -np.sort(-dense)[:, :2].T / dense.sum(axis=1), atol=1e-5)


def test_a_tally_counts_weights_and_settles_ties_by_evidence(backend):
    labels = np.array([[7, 7, 7, 1], [7, 2, 2, 2], [7, 2, 0, 0]], np.uint16)
    evidence = np.array([[0, 0.1, 0.1, 0.1], [0, 0.9, 0.2, 0.3], [0, 0.2, 0.3, 0.2]], np.float32)
    codes, shares = backend.kernel(tally)(labels, np.array([2.0, 1.0, 1.0]), evidence)
    assert codes.tolist() == [[7, 2, 7, 1], [7, 7, 0, 2]]
    assert shares.tolist() == [[1, 0.5, 0.5, 0.5], [0, 0.5, 0.25, 0.25]]
