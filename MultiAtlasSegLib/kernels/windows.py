"""The 5x5x5 window of local correlation and of joint fusion's patches. The kernels are unrolled for this size."""

import numpy as np

RADIUS = 2
SIDE = 2 * RADIUS + 1
WINDOW_VOXELS = SIDE**3


def box_sum(flat: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
    """Sum five neighbours along each stride of a flat array. Entry p is the window whose first corner is at p."""
    for stride in strides:
        pairs = flat[: -2 * stride] + flat[stride:-stride]
        total = pairs[: -2 * stride] + pairs[2 * stride :]
        total += flat[4 * stride :]
        flat = total
    return flat
