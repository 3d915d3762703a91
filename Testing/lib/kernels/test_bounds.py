"""Vectors run past the ends of rows, so each kernel is given arrays that touch memory it may not use."""

import ctypes
import mmap

import numpy as np
import pytest

from MultiAtlasSegLib.kernels.reference import correlation, demons, fields, filters, joint, sampling, symmetric
from MultiAtlasSegLib.kernels.smoothing import box_taps
from MultiAtlasSegLib.kernels.windows import clear_padding, used_spans
from support.faults import linux_only

pytestmark = linux_only


def fenced(array, at_end):
    """Return a copy that starts or ends at a page whose use kills the process."""
    page = mmap.PAGESIZE
    size = -(-array.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), np.uint8)
    for start in (0, page + size):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + start), ctypes.c_size_t(page), 0) == 0
    start = page + (size - array.nbytes if at_end else 0)
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def calls(rng, shape):
    """Yield each vectorised kernel with arguments for a volume of this shape."""
    a, b, c, d = rng.random((4, *shape), np.float32)
    field, step = rng.uniform(-0.5, 0.5, (2, 3, *shape)).astype(np.float32)
    codes, others = rng.integers(0, 3, (2, *shape)).astype(np.uint16)
    points = rng.uniform(-2, np.array(shape)[:, None] + 1, (3, 301)).astype(np.float32)
    lines, matrix = (points[0, :3], points[1, :4], points[2, :19]), rng.normal(size=(4, 4))
    yield filters.convolve, field, box_taps(1), box_taps(17), box_taps(18)
    yield filters.convolve, a, box_taps(0), box_taps(2), box_taps(3)
    yield filters.local_correlation, a, b, c + 1, d, box_taps(2), 0.01
    yield fields.accelerate, field, step, 0.6, 0.4, 2.5
    yield fields.compose_step, field, step
    yield fields.displaced_coordinates, matrix, field
    yield sampling.sample_linear, a, points, False
    yield sampling.sample_labels, codes, points
    yield sampling.sample_votes, codes, a, others, b, points
    yield sampling.sample_lattice, a, *lines
    yield sampling.deformed_coordinates, matrix, field, *lines
    yield correlation.pack_corners, a
    if min(shape) < 5:
        return
    yield demons.demons_step, a, b, np.eye(4) + matrix / 50, np.array([1, 2, 1.5]), field.copy()
    yield fields.jacobian_determinant, field
    yield symmetric.window_scale, a, b + 1, 0.01
    packed = correlation.pack_corners(d)
    positions = rng.uniform(-2, max(shape), (3, *((size + 1) // 2 for size in shape))).astype(np.float32)
    yield symmetric.warp_by_control_grid, packed, positions
    clear_padding(c)
    yield correlation.correlation_force, a, b, c, used_spans(c), packed, positions, 0.01, np.zeros_like(positions)
    if min(shape) < 7:
        return
    strides, atlases = (shape[1] * shape[2], shape[2]), np.stack([b.ravel(), d.ravel()])
    centres = np.arange(a.size).reshape(shape)[3:-3, 3:-3, 3:-3].ravel()
    shifts = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ [*strides, 1]
    yield joint.best_shifts, a.ravel(), b.ravel(), centres, shifts, *strides, 0.01
    farthest = np.tile(shifts[[0, -1]], (len(centres), 1))
    yield joint.joint_weights, a.ravel(), atlases, centres, farthest, *strides, 0.01, 0.1, 2.0


@pytest.mark.parametrize("at_end", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 2), (2, 3, 16), (5, 5, 5), (7, 7, 7), (7, 9, 33), (9, 61, 67)])
def test_twins_agree_and_stay_inside_their_arrays(compiled, shape, at_end):
    for reference, *arguments in calls(np.random.default_rng(0), shape):
        own = [fenced(each, at_end) if isinstance(each, np.ndarray) else each for each in arguments]
        plain = [each.copy() if isinstance(each, np.ndarray) else each for each in arguments]
        found, expected = compiled.kernel(reference)(*own), reference(*plain)
        for got, wanted in zip([found, *own], [expected, *plain], strict=True):
            if wanted is not None:
                np.testing.assert_allclose(got, wanted, rtol=2e-3, atol=2e-3, err_msg=reference.__name__)
