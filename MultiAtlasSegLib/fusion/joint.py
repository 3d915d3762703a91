"""Joint label fusion (Wang et al., PAMI 2013): atlases that make the same mistakes share one vote.

Weights are solved at every second voxel along each axis, and each solution votes over its patch.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.fusion.slabs import Tally, blocks, fuse_disputed
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.joint import best_shifts, joint_weights, patch_votes
from MultiAtlasSegLib.kernels.windows import RADIUS

_NOISE_VARIANCE = 4e-4  # for intensities from 0 to 1; keeps flat patches from being stretched into noise
_VOTE_SIGMA_VOXELS = 2.0
_VOTE_REACH_VOXELS = 2.5  # a patch's corners add time and no accuracy


def joint_fusion(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    *,
    search_radius_voxels: int = 1,
    alpha: float = 0.05,
    beta: float = 2.0,
    backend: Backend,
    progress: Progress | None = None,
) -> Fused:
    """Fuse atlases of the scan's contrast. Intensities run from 0 to 1."""
    margin = 2 * RADIUS + search_radius_voxels
    images, labels = [atlas.image.voxels for atlas in atlases], [atlas.labels.voxels for atlas in atlases]
    patch, search = _cube(RADIUS), _cube(search_radius_voxels)
    patch = patch[(patch**2).sum(axis=1) <= _VOTE_REACH_VOXELS**2]
    closeness = np.exp(-0.5 * (patch**2).sum(axis=1) / _VOTE_SIGMA_VOXELS**2).astype(np.float32)

    def settle(box: Box, disputed: np.ndarray) -> Tally:
        wanted = np.pad(disputed, margin)
        _, ny, nz = wanted.shape
        strides = np.array([ny * nz, nz, 1])
        centres = _centres(wanted, [(part.start - margin) % 2 for part in box])
        target = blocks([scan.voxels], box, margin).ravel()
        sources = blocks(images, box, margin).reshape(len(atlases), -1)
        geometry = (ny * nz, nz, _NOISE_VARIANCE)
        shifts = np.stack(
            [backend.kernel(best_shifts)(target, source, centres, search @ strides, *geometry) for source in sources],
            axis=1,
        )
        weights = backend.kernel(joint_weights)(target, sources, centres, shifts, *geometry, float(alpha), float(beta))
        codes = blocks(labels, box, margin).reshape(len(atlases), -1)
        voxels = np.flatnonzero(wanted)
        return backend.kernel(patch_votes)(codes, voxels, centres, shifts, weights, patch @ strides, closeness)

    return fuse_disputed(atlases, settle, backend=backend, progress=progress or Progress())


def _cube(radius: int) -> np.ndarray:
    """Return a cube's offsets, nearest first, so that equal fits keep the smallest shift."""
    offsets = np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius
    return np.asarray(offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")])


def _centres(wanted: np.ndarray, parities: Sequence[int]) -> np.ndarray:
    """Return the flat positions of the lattice's points that touch a wanted voxel."""
    near = wanted.copy()
    for axis in range(3):
        view = near.swapaxes(0, axis)
        before = view.copy(order="K")
        view[1:] |= before[:-1]
        view[:-1] |= before[1:]
        view[1 - parities[axis] :: 2] = False
    return np.flatnonzero(near)
