"""Fusing a slab at a time, and only where the atlases disagree."""

from collections.abc import Callable, Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Box, bounding_box
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend

Tally = tuple[np.ndarray, np.ndarray]
_PLANES, _ROWS = 24, 64


def fuse_disputed(
    atlases: Sequence[WarpedAtlas], settle: Callable[[Box, np.ndarray], Tally], *, backend: Backend, progress: Progress
) -> Fused:
    """Keep the labels that all atlases agree on, and let `settle` decide the others.

    `settle(box, disputed)` returns codes and shares of shape (2, n), winner and runner-up, for the box's n disputed
    voxels in C order. The boxes depend on the labels alone, so the thread count cannot change a result.
    """
    fused = unanimous(atlases[0].labels.voxels)
    nx, ny, _ = fused.labels.shape

    def fuse_block(corner: tuple[int, int]) -> None:
        x, y = corner
        disputed = disagreement([atlas.labels.voxels[x : x + _PLANES, y : y + _ROWS] for atlas in atlases])
        inner = bounding_box(disputed)
        if inner is None:
            return
        box = (slice(x + inner[0].start, x + inner[0].stop), slice(y + inner[1].start, y + inner[1].stop), inner[2])
        disputed = disputed[inner]
        codes, shares = settle(box, disputed)
        fused.labels[box][disputed], fused.runner_up[box][disputed] = codes
        fused.confidence[box][disputed], fused.runner_up_share[box][disputed] = shares

    backend.map(fuse_block, [(x, y) for x in range(0, nx, _PLANES) for y in range(0, ny, _ROWS)], progress)
    return fused


def unanimous(labels: np.ndarray) -> Fused:
    """Return the fusion in which nobody contests these labels."""
    return Fused(labels.copy(), np.ones(labels.shape, np.float32), labels.copy(), np.zeros(labels.shape, np.float32))


def disagreement(labels: Sequence[np.ndarray]) -> np.ndarray:
    """Return where the label arrays are not all equal."""
    disputed = np.zeros(labels[0].shape, bool)
    for other in labels[1:]:
        disputed |= other != labels[0]
    return disputed


def blocks(volumes: Sequence[np.ndarray], box: Box, margin: int) -> np.ndarray:
    """Stack a box of each volume, grown by a margin. Beyond the volumes, their edges are repeated."""
    stack = np.empty((len(volumes), *(part.stop - part.start + 2 * margin for part in box)), volumes[0].dtype)
    source = [
        slice(max(part.start - margin, 0), min(part.stop + margin, size))
        for part, size in zip(box, volumes[0].shape, strict=True)
    ]
    target = [slice(a.start - b.start + margin, a.stop - b.start + margin) for a, b in zip(source, box, strict=True)]
    for block, volume in zip(stack, volumes, strict=True):
        block[tuple(target)] = volume[tuple(source)]
    for axis, part in enumerate(target, start=1):
        view = stack.swapaxes(0, axis)
        view[: part.start], view[part.stop :] = view[part.start], view[part.stop - 1]
    return stack
