import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.kernels.reference.correlation import correlation_force, pack_corners
from MultiAtlasSegLib.kernels.windows import used_spans

NOISE = 1e-3


def window(values):
    return ndimage.uniform_filter(values.astype(float), 5)


def test_packing_holds_each_cell_s_eight_corners(backend):
    values = np.random.default_rng(0).uniform(-0.1, 1.1, (4, 5, 6)).astype(np.float32)
    levels = np.pad(np.round(values.clip(0, 1) * 255), (0, 1), mode="edge")
    packed = backend.kernel(pack_corners)(values)
    for byte, (i, j) in enumerate(np.ndindex(2, 2)):
        assert np.array_equal(packed >> 8 * byte & 255, levels[i : i + 4, j : j + 5])


# The last shape has rows of many vectors, and the second deep enough for several slabs.
@pytest.mark.parametrize("shape", [(5, 5, 5), (33, 13, 9), (7, 9, 35), (9, 61, 125)])
def test_the_force_is_the_plain_formula(backend, shape):
    rng = np.random.default_rng(sum(shape))
    fixed = rng.random(shape, np.float32)
    atlas = (rng.integers(0, 256, np.array(shape) + 6) / 255).astype(np.float32)
    control = tuple((size + 1) // 2 for size in shape)
    positions = (2 * np.indices(control) + 3 + rng.uniform(-1.5, 1.5, (3, *control))).astype(np.float32)
    scale = np.zeros(shape, np.float32)
    for i, j in np.ndindex(shape[0] - 4, shape[1] - 4):  # ragged rows, with empty ones and an empty plane among them
        start, stop = np.sort(rng.integers(2, shape[2] - 1, 2)) if j % 3 else (2, -2)
        scale[i + 2, j + 2, start:stop] = rng.uniform(1, 3) * (i != 3) * (j % 20 < 12)

    points = [ndimage.map_coordinates(part, np.indices(shape) / 2, order=1) for part in positions]
    moving = ndimage.map_coordinates(atlas.astype(float), points, order=1, mode="nearest")
    covariance = window(fixed * moving) - window(fixed) * window(moving)
    variance = window(moving**2) - window(moving) ** 2 + NOISE
    correlation = covariance * scale / np.sqrt(variance)
    pull = (fixed - window(fixed) - covariance / variance * (moving - window(moving))) * scale / np.sqrt(variance)
    tent = np.einsum("i,j,k", *[[0.5, 1, 0.5]] * 3)
    expected = [
        ndimage.correlate(pull * np.abs(correlation) * 2 * slope, tent, mode="constant")[::2, ::2, ::2]
        for slope in np.gradient(moving)
    ]

    force, packed = np.full((3, *control), np.nan, np.float32), backend.kernel(pack_corners)(atlas)
    mean = window(fixed).astype(np.float32)
    score = backend.kernel(correlation_force)(fixed, mean, scale, used_spans(scale), packed, positions, NOISE, force)
    assert score == pytest.approx(correlation.sum(), abs=0.05)
    assert np.allclose(force, expected, atol=2e-3)
