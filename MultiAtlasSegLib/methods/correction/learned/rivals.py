"""Which labels could take a voxel from the fusion's winner, and which does."""

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused

_LEAST_RIVAL_SHARE = 0.02
_LEAST_THIRD_SHARE = 0.5  # summed over the six neighbours
_CHUNK = 1 << 15


def rivals_of(fused: Fused) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat positions of the voxels that are contested or touch another label, in order, and their rivals.

    Where three labels meet, a voxel is listed twice: with its first rival, then with the other.
    """
    first = _first_rivals(fused).ravel()
    voxels = np.flatnonzero(first != fused.labels.ravel())
    parts = np.array_split(voxels, len(voxels) // _CHUNK + 1)
    second = np.concatenate([_second_rivals(fused, part, first[part]) for part in parts])
    rivals = np.stack([first[voxels], second], axis=1)
    is_listed = np.stack([np.ones(len(voxels), bool), second != rivals[:, 0]], axis=1)
    return np.repeat(voxels, is_listed.sum(axis=1)), rivals[is_listed]


def likeliest_two(
    voxels: np.ndarray, winners: np.ndarray, rivals: np.ndarray, log_odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decide each voxel from its rivals' log odds against its winner. The arguments are ordered as by `rivals_of`.

    Returns:
        Each voxel's first row; its likeliest code and the next, of shape (2, n); the log odds between these two.
    """
    rows = np.flatnonzero(np.diff(voxels, prepend=-1))
    last = np.append(rows[1:], len(voxels))[: len(rows)] - 1
    codes = np.stack([winners[rows], rivals[rows], rivals[last]])
    scores = np.stack([np.zeros_like(log_odds[rows]), log_odds[rows], np.where(last > rows, log_odds[last], -np.inf)])
    best = np.argsort(-scores, axis=0, kind="stable")[:2]
    return rows, np.take_along_axis(codes, best, axis=0), np.subtract(*np.take_along_axis(scores, best, axis=0))


def _first_rivals(fused: Fused) -> np.ndarray:
    """Return the runner-up where it has a real share, else a neighbour's other label, else the winner itself."""
    labels = fused.labels
    rivals = labels.copy()
    for axis in range(3):
        own, found = np.moveaxis(labels, axis, 0), np.moveaxis(rivals, axis, 0)
        differ = own[1:] != own[:-1]
        np.copyto(found[1:], own[:-1], where=differ)
        np.copyto(found[:-1], own[1:], where=differ)
    contested = fused.runner_up_share >= np.where(rivals != labels, np.float32(1e-6), np.float32(_LEAST_RIVAL_SHARE))
    np.copyto(rivals, fused.runner_up, where=contested)
    return rivals


def _second_rivals(fused: Fused, voxels: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the third label with the most votes among each voxel's neighbours, if they are enough; else `first`."""
    shape = fused.labels.shape
    axes = zip(np.unravel_index(voxels, shape), shape, (shape[1] * shape[2], shape[2], 1), strict=True)
    near = np.concatenate([[voxels - step * (i > 0), voxels + step * (i < size - 1)] for i, size, step in axes])
    codes = np.concatenate([fused.labels.take(near), fused.runner_up.take(near)])
    shares = np.concatenate([fused.confidence.take(near), fused.runner_up_share.take(near)])
    shares *= (codes != first) & (codes != fused.labels.take(voxels))
    rows = np.flatnonzero(shares.sum(axis=0) >= _LEAST_THIRD_SHARE)
    codes, shares = codes.take(rows, axis=1), shares.take(rows, axis=1)
    totals = np.stack([(shares * (codes == own)).sum(axis=0) for own in codes])
    second = first.copy()
    best = codes[totals.argmax(axis=0), np.arange(len(rows))]
    second[rows] = np.where(totals.max(axis=0) >= _LEAST_THIRD_SHARE, best, first[rows])
    return second
