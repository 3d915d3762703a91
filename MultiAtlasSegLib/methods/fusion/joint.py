"""Joint label fusion (Wang et al., PAMI 2013): atlases that make the same mistakes share one vote.

Weights are solved at every second voxel along each axis, and each solution votes over its patch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.similarity import second_channel_share
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.joint import best_shifts, joint_weights, patch_votes
from MultiAtlasSegLib.kernels.windows import RADIUS
from MultiAtlasSegLib.methods.base import Fusion
from MultiAtlasSegLib.methods.fusion import ambiguous
from MultiAtlasSegLib.methods.fusion.blocks import Tally, blocks, fuse_disputed
from MultiAtlasSegLib.methods.fusion.residuals import follow_residuals

_NOISE_VARIANCE = 4e-4  # for intensities from 0 to 1; keeps flat patches from being stretched into noise
_VOTE_SIGMA_VOXELS = 2.0
_VOTE_REACH_VOXELS = 2.5  # a patch's corners add time and no accuracy
_JOINT = Citation(
    "joint",
    "Wang et al. 2013",
    "Wang H, Suh JW, Das S, Pluta J, Craige C, Yushkevich P. Multi-atlas segmentation with joint label fusion. IEEE "
    "Trans Pattern Anal Mach Intell 35(3):611-623, 2013.",
)


@dataclass(frozen=True)
class JointFusion(Fusion):
    name, section = "joint", "joint"
    sentence = "The labels of {atlases} were combined by joint label fusion [joint]{joint}."
    citations = (_JOINT,)

    search_radius_voxels: int = option(1, "How far each atlas's patch may shift to fit the scan.", minimum=0, maximum=3)
    alpha: float = option(0.05, "Regularisation. More makes the weights more alike.", minimum=0.001, maximum=100)
    beta: float = option(2.0, "The power of the patch errors. More favours the best atlas.", minimum=1, maximum=4)
    smoothing_voxels: float = ambiguous.smoothing_option()
    size_exponent: float = ambiguous.size_exponent_option()
    residual_weight: float = option(
        0.7, "How far boundaries follow the difference between the scan and the atlases' mean.", minimum=0, maximum=3
    )

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        shifted = " Boundaries were shifted by the scan's difference from the atlases' mean image."
        return cls.sentence + shifted * bool(settings.get("residual_weight")) + ambiguous.ambiguity_sentence(settings)

    def fuse(self, subject: Subject, atlases: Sequence[WarpedAtlas], job: Job, progress: Progress) -> Fused:
        second = subject.second_channel if all(atlas.second_channel for atlas in atlases) else None
        fused = joint_fusion(
            subject.scan,
            atlases,
            second=second,
            search_radius_voxels=self.search_radius_voxels,
            alpha=self.alpha,
            beta=self.beta,
            backend=job.backend,
            progress=progress,
        )
        fused = follow_residuals(fused, subject.scan, atlases, weight=self.residual_weight, backend=job.backend)
        return ambiguous.smooth_ambiguous_voxels(
            fused,
            sigma_voxels=self.smoothing_voxels,
            size_exponent=self.size_exponent,
            spacing_mm=subject.scan.grid.spacing_mm,
        )


def joint_fusion(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    *,
    second: Scan | None = None,
    search_radius_voxels: int = 1,
    alpha: float = 0.05,
    beta: float = 2.0,
    backend: Backend,
    progress: Progress | None = None,
) -> Fused:
    """Fuse atlases of the scan's contrast.

    Args:
        scan: With intensities from 0 to 1, as the atlases have.
        atlases: Warped to the scan's grid.
        second: The scan's second channel, if the atlases have theirs. It gives up to half of the weights.
        search_radius_voxels: How far each atlas's patch may shift, the paper's r_s.
        alpha: Is added to the diagonal of the pairwise dependency matrix M.
        beta: The power of M's entries.
    """
    margin = 2 * RADIUS + search_radius_voxels
    images, labels = [atlas.image.voxels for atlas in atlases], [atlas.labels.voxels for atlas in atlases]
    seconds = [atlas.second_channel.voxels for atlas in atlases if atlas.second_channel]
    patch, search = _cube(RADIUS), _cube(search_radius_voxels)
    patch = patch[(patch**2).sum(axis=1) <= _VOTE_REACH_VOXELS**2]
    closeness = np.exp(-0.5 * (patch**2).sum(axis=1) / _VOTE_SIGMA_VOXELS**2).astype(np.float32)

    second_share = np.float32(second_channel_share(scan.voxels, second.voxels, backend) if second else 0)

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
        if second is not None:
            target = blocks([second.voxels], box, margin).ravel()
            sources = blocks(seconds, box, margin).reshape(len(atlases), -1)
            weights += second_share * backend.kernel(joint_weights)(
                target, sources, centres, shifts, *geometry, float(alpha), float(beta)
            )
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
