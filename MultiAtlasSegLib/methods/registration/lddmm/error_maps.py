"""Segmentation confidence maps (Khan et al., section 2.2): where an automatic segmentation can be trusted.

A structure's map lies on a box around that structure in a template's automatic segmentation.
"""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian
from MultiAtlasSegLib.methods.registration.lddmm.boxes import register_structure

_MARGIN_VOXELS = 7
_SIGMA_VOXELS = 1.0
_ERROR_BOUND = 1.001  # squared voxels: an error of exactly one voxel passes, whatever the rounding


def structure_mask(labels: LabelMap, code: int) -> LabelMap | None:
    """Return a structure as a mask on a box around it, or None where it is absent."""
    mask = labels.voxels == code
    box = bounding_box(mask, margin=_MARGIN_VOXELS)
    return box and LabelMap(mask[box], labels.grid.cropped(box))


def boundary_errors(manual: np.ndarray, automatic: np.ndarray) -> np.ndarray:
    """Return the squared distance between two masks' boundaries, in voxels, where they differ; elsewhere 0.

    A boundary lies half a voxel from the centres beside it, so an error of one voxel counts 1, and one of two 4.
    """
    distances = _to_boundary(manual) + _to_boundary(automatic)
    return np.where(manual != automatic, distances**2, 0).astype(np.float32)


def error_map(manual: LabelMap, automatic: LabelMap, code: int, *, backend: Backend) -> Scan:
    """Return a structure's boundary errors, widened by grey dilation and smoothing. Both maps lie on one grid."""
    from scipy import ndimage

    masks = manual.voxels == code, automatic.voxels == code
    box = bounding_box(masks[0] | masks[1], margin=_MARGIN_VOXELS)
    if box is None:
        raise ValueError(f"expected code {code} in one of the label maps")
    widened = ndimage.grey_dilation(boundary_errors(masks[0][box], masks[1][box]), size=3)
    return Scan(gaussian(widened, _SIGMA_VOXELS, backend), manual.grid.cropped(box))


def warped_map(
    image: Scan,
    source: LabelMap,
    target: LabelMap,
    target_to_source: np.ndarray,
    *,
    backend: Backend,
    progress: Progress,
) -> Scan:
    """Warp an error map or a confidence map to `target`'s grid, by LDDMM between two masks of one structure.

    `target_to_source` is the 4x4 affine map between their images.
    """
    transform = register_structure(target, source, target_to_source, backend=backend, progress=progress)
    return warp_scan(image, target.grid, transform, backend=backend, extend=True)


def within_bound(errors: Scan) -> np.ndarray:
    """Return where an error map passes."""
    return np.asarray(errors.voxels < _ERROR_BOUND)


def confidence_map(passes: Sequence[np.ndarray], *, backend: Backend) -> np.ndarray:
    """Return the share of passes among the 3x3x3 neighbours in all training scans (equation 1)."""
    return np.clip(box_mean(np.stack(passes).mean(axis=0), 1, backend), 0, 1)


def _to_boundary(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    if mask.all() or not mask.any():
        return np.full(mask.shape, float(max(mask.shape)))
    return np.asarray(ndimage.distance_transform_edt(mask) + ndimage.distance_transform_edt(~mask) - 0.5)
