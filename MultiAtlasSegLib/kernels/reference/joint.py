"""The three steps of joint label fusion, on flat C-ordered blocks.

Positions and shifts are flat indices into a block whose rows hold `row` voxels and whose planes hold `plane`.
The caller leaves enough margin around the positions for every shifted patch.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from MultiAtlasSegLib.kernels.windows import RADIUS, SIDE, WINDOW_VOXELS, box_sum

_CHUNK = 128


def best_shifts(
    scan: np.ndarray, atlas: np.ndarray, centres: np.ndarray, shifts: np.ndarray, plane: int, row: int, noise: float
) -> np.ndarray:
    """Return, for each of the ascending `centres`, the first shift at which the atlas's patch correlates best."""
    strides, reach = (plane, row, 1), RADIUS * (plane + row + 1)
    mean = box_sum(atlas, strides) / np.float32(WINDOW_VOXELS)  # entry p - reach is the patch at p
    variance = box_sum(atlas * atlas, strides) / np.float32(WINDOW_VOXELS) - mean * mean
    scale = 1 / np.sqrt(np.maximum(variance, 0) + np.float32(noise))
    scan_sums = box_sum(scan, strides)
    chosen = np.empty(len(centres), np.int64)
    for members in np.split(np.arange(len(centres)), np.flatnonzero(np.diff(centres // plane)) + 1):
        corners = centres[members] - reach
        first, size = corners[0], corners[-1] - corners[0] + 2 * RADIUS * (row + 1) + 1
        scan_planes = _planes(scan, first, size, plane)
        scores = np.empty((len(shifts), len(members)), np.float32)
        for score, shift in zip(scores, shifts, strict=True):
            products = np.einsum("pn,pn->n", scan_planes, _planes(atlas, first + shift, size, plane))
            covariance = box_sum(products, (row, 1))[corners - first] - scan_sums[corners] * mean[corners + shift]
            score[:] = covariance * scale[corners + shift]
        chosen[members] = shifts[scores.argmax(axis=0)]
    return chosen


def joint_weights(
    scan: np.ndarray,
    atlases: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    plane: int,
    row: int,
    noise: float,
    alpha: float,
    beta: float,
) -> np.ndarray:
    """Return weights (centres, atlases) that sum to 1 and minimise the expected error (Wang et al. 2013, eq. 11).

    `atlases` is (atlases, voxels) and `shifts` is (centres, atlases). Where the system is singular they are equal.
    """
    count = len(atlases)
    steps = np.arange(-RADIUS, RADIUS + 1)
    patch = (steps[:, None, None] * plane + steps[:, None] * row + steps).ravel()
    starts = centres[:, None] + shifts + np.arange(count) * atlases.shape[1]
    weights = np.empty((len(centres), count), np.float32)
    for first in range(0, len(centres), _CHUNK):
        part = slice(first, first + _CHUNK)
        errors = _standardized(atlases.ravel().take(starts[part, :, None] + patch), noise)
        errors -= _standardized(scan.take(centres[part, None, None] + patch), noise)
        np.abs(errors, out=errors)
        dependencies = (errors @ errors.transpose(0, 2, 1) / np.float32(WINDOW_VOXELS)) ** np.float32(beta)
        dependencies += np.float32(alpha) * np.eye(count, dtype=np.float32)
        solved = np.linalg.solve(dependencies, np.ones((count, 1), np.float32))[:, :, 0]
        totals = solved.sum(axis=1, keepdims=True)
        weights[part] = np.divide(solved, totals, out=np.full_like(solved, 1 / count), where=totals > 0)
    return weights


def patch_votes(
    labels: np.ndarray,
    voxels: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    patch: np.ndarray,
    closeness: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Let each centre vote at its offsets `patch`, each weighted by `closeness`. Return the tally at `voxels`.

    `labels` is (atlases, voxels). Every one of `voxels` lies in some centre's patch. Negative totals count as 0.
    """
    size = labels.shape[1]
    present = np.flatnonzero(np.bincount(labels.ravel()))
    dense = np.zeros(present[-1] + 1, np.uint16)
    dense[present] = np.arange(len(present))
    dense = dense[labels].ravel()
    slots = np.full(size, -1, np.int32)
    slots[centres] = np.arange(len(centres))
    sources = shifts + np.arange(len(labels)) * size
    codes, shares = np.empty((2, len(voxels)), np.uint16), np.empty((2, len(voxels)), np.float32)
    chunk = max(16, min(512, (1 << 17) // len(present)))
    for first in range(0, len(voxels), chunk):
        here = voxels[first : first + chunk]
        around = slots[here[:, None] - patch]
        voxel, offset = np.nonzero(around >= 0)
        voters = around[voxel, offset]
        bins = dense.take(sources[voters] + here[voxel, None]) + (voxel * len(present))[:, None]
        amounts = weights[voters] * closeness[offset, None]
        votes = np.bincount(bins.ravel(), amounts.ravel(), len(here) * len(present)).reshape(len(here), -1)
        np.maximum(votes, 0, out=votes)
        totals, rows, part = votes.sum(axis=1), np.arange(len(here)), slice(first, first + chunk)
        for place in range(2):
            best = votes.argmax(axis=1)
            shares[place, part] = votes[rows, best] / totals
            codes[place, part] = np.where(votes[rows, best] > 0, present[best], codes[0, part])
            votes[rows, best] = 0
    return codes, shares


def _planes(flat: np.ndarray, first: int, size: int, plane: int) -> np.ndarray:
    span = flat[first : first + (SIDE - 1) * plane + size]
    if len(span) != (SIDE - 1) * plane + size:
        raise IndexError("a shifted patch reaches beyond its block")
    return as_strided(span, (SIDE, size), (plane * flat.itemsize, flat.itemsize), writeable=False)


def _standardized(patches: np.ndarray, noise: float) -> np.ndarray:
    patches -= patches.mean(axis=-1, keepdims=True)
    variance = np.einsum("...p,...p->...", patches, patches) / np.float32(WINDOW_VOXELS)
    patches *= (1 / np.sqrt(variance + np.float32(noise)))[..., None]
    return patches
