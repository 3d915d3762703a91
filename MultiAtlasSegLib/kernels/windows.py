"""The 5x5x5 window of local correlation and of joint fusion's patches. The kernels are unrolled for this size."""

import numpy as np

RADIUS = 2
SIDE = 2 * RADIUS + 1
WINDOW_VOXELS = SIDE**3
OWN, SUMMED, WARPED = range(3)  # the kinds of `used_spans`


def box_sum(flat: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
    """Sum five neighbours along each stride of a flat array. Entry p is the window whose first corner is at p."""
    for stride in strides:
        pairs = flat[: -2 * stride] + flat[stride:-stride]
        total = pairs[: -2 * stride] + pairs[2 * stride :]
        total += flat[4 * stride :]
        flat = total
    return flat


def clear_padding(volume: np.ndarray) -> None:
    """Set the outer `RADIUS` voxels to 0, in place."""
    for axis in range(3):
        view = volume.swapaxes(0, axis)
        view[:RADIUS] = view[-RADIUS:] = 0


def used_spans(volume: np.ndarray) -> np.ndarray:
    """Return the start and stop along z of each row's non-zero voxels, as int32 of shape (nx, ny, 3, 2).

    `OWN` spans those voxels, `SUMMED` their windows within the plane, and `WARPED` their whole windows. An empty span
    does not stop after its start. The volume's outer `RADIUS` voxels are 0.
    """
    used = volume != 0
    nx, ny, nz = used.shape
    ends = np.stack([used.argmax(axis=2), used[:, :, ::-1].argmax(axis=2)]).astype(np.int32)  # from either side
    ends[:, ends[0] == 0] = nz + RADIUS
    spans = np.empty((nx, ny, 3, 2), np.int32)
    for kind, axis in ((OWN, None), (SUMMED, 2), (WARPED, 1)):
        if axis is not None:
            grown, narrow = ends.swapaxes(0, axis), ends.copy().swapaxes(0, axis)
            for distance in range(1, RADIUS + 1):
                np.minimum(grown[distance:], narrow[:-distance], out=grown[distance:])
                np.minimum(grown[:-distance], narrow[distance:], out=grown[:-distance])
        reach = RADIUS * (kind != OWN)
        spans[:, :, kind, 0], spans[:, :, kind, 1] = ends[0] - reach, nz - ends[1] + reach
    return spans
