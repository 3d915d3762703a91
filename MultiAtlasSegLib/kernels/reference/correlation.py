"""The force that raises the local correlation between a fixed image and a warped one.

The field's control points lie on the fixed image's even voxels. The image's sizes are odd, and its outer `RADIUS`
voxels are padding, which exerts no force.
"""

import numpy as np

from MultiAtlasSegLib.kernels.windows import RADIUS, WINDOW_VOXELS, box_sum

LEVELS = 255  # a packed intensity is a byte

_PLANES = 12  # at a time; an even number


def pack_corners(volume: np.ndarray) -> np.ndarray:
    """Round intensities from 0 to 1 to bytes, and give each voxel its cell's four corners at its own z as one uint32.

    Byte `2 dx + dy`, from the lowest, is that corner. The last z is repeated, so the entry after a voxel's always holds
    its cell's other four corners, and one memory read serves a whole interpolation.
    """
    packed = np.pad((np.clip(volume, 0, 1) * np.float32(LEVELS) + np.float32(0.5)).astype(np.uint8), (0, 1), "edge")
    pairs = packed[:, :-1] | packed[:, 1:].astype(np.uint16) << 8
    return np.asarray(pairs[:-1] | pairs[1:].astype(np.uint32) << 16)


def correlation_force(
    fixed: np.ndarray,
    fixed_mean: np.ndarray,
    fixed_scale: np.ndarray,
    spans: np.ndarray,
    packed: np.ndarray,
    positions: np.ndarray,
    noise: float,
    force: np.ndarray,
) -> float:
    """Fill `force` (3, *control.shape), and return the sum of the local correlations.

    `fixed_scale` is `1 / sqrt(local variance + noise)`, and 0 wherever there is to be no force. `spans` are its
    `used_spans`. `positions` holds the control points' places in `packed`.
    The force at a voxel is the derivative of its own window's correlation (Avants et al. 2008), up to a constant.
    """
    nx, ny, nz = fixed.shape
    plane = ny * nz
    moving = np.stack([_warp_plane(packed, positions, i) for i in range(nx)]).ravel()
    fixed, fixed_mean, fixed_scale = fixed.ravel(), fixed_mean.ravel(), fixed_scale.ravel()
    reach = RADIUS * (plane + nz + 1)
    force[...] = 0
    score = 0.0
    for first in range(RADIUS, nx - RADIUS, _PLANES):
        count = min(_PLANES, nx - RADIUS - first)
        start, stop = (first - RADIUS) * plane + reach, (first + count + RADIUS) * plane - reach
        around, here = slice(start - reach, stop + reach), slice(start, stop)
        mean, square, product = (
            box_sum(values, (plane, nz, 1)) * np.float32(1 / WINDOW_VOXELS)
            for values in (moving[around], np.square(moving[around]), moving[around] * fixed[around])
        )
        covariance = product - mean * fixed_mean[here]
        precision = 1 / (np.maximum(square - mean * mean, 0) + np.float32(noise))
        scale = fixed_scale[here] * np.sqrt(precision)
        correlation = covariance * scale
        score += float(correlation.sum(dtype=np.float64))
        pull = fixed[here] - fixed_mean[here] - covariance * precision * (moving[here] - mean)
        pull *= scale * np.abs(correlation)
        along = np.zeros(count * plane, np.float32)
        for axis, stride in enumerate((plane, nz, 1)):
            slope = moving[start + stride : stop + stride] - moving[start - stride : stop - stride]
            np.multiply(pull, slope, out=along[start - first * plane : stop - first * plane])
            control = _to_control_points(along.reshape(count, ny, nz))
            force[axis, first // 2 : first // 2 + len(control)] += control
    return score


def _warp_plane(packed: np.ndarray, positions: np.ndarray, i: int) -> np.ndarray:
    control = (positions[:, i // 2] + positions[:, (i + 1) // 2]) * np.float32(0.5)
    points = np.empty((3, 2 * control.shape[1] - 1, 2 * control.shape[2] - 1), np.float32)
    points[:, ::2, ::2] = control
    points[:, ::2, 1::2] = (control[:, :, 1:] + control[:, :, :-1]) * np.float32(0.5)
    points[:, 1::2] = (points[:, 2::2] + points[:, :-2:2]) * np.float32(0.5)
    for axis in range(3):
        points[axis].clip(0, packed.shape[axis] - 1 - (axis == 2), out=points[axis])
    floor = np.floor(points)
    points -= floor
    i_low, j_low, k_low = floor.astype(np.int32).reshape(3, -1)
    cells = (i_low * packed.shape[1] + j_low) * packed.shape[2] + k_low
    words = np.stack([packed.ravel()[side:].take(cells) for side in range(2)]).astype("<u4", copy=False)
    corners = words.view(np.uint8).reshape(2, -1, 4).swapaxes(1, 2).astype(np.float32, order="C").reshape(8, -1)
    for fraction in (points[2].ravel(), points[0].ravel(), points[1].ravel()):
        low, corners = np.split(corners, 2)
        corners -= low
        corners *= fraction
        corners += low
    return np.asarray(corners[0] * np.float32(1 / LEVELS))


def _to_control_points(voxels: np.ndarray) -> np.ndarray:
    """Give each control point its own voxel and half of those between it and its neighbours."""
    for axis in range(3):
        voxels = voxels.swapaxes(0, axis)
        halves = voxels[1::2] * np.float32(0.5)
        control = np.zeros_like(voxels, shape=(len(halves) + 1, *voxels.shape[1:]))
        control[: len(voxels[::2])] = voxels[::2]
        control[:-1] += halves
        control[1:] += halves
        voxels = control.swapaxes(0, axis)
    return voxels
