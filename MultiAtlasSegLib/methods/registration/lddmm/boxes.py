"""Multi-structure, confidence-weighted registration (Khan et al., section 2.3): one LDDMM flow for each box.

As in the paper, the atlas is the fixed side, so that the energy needs confidence maps for the atlas alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid, apply_matrix, bounding_box, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import unfolded
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian, kernel_input
from MultiAtlasSegLib.methods.registration.lddmm.flow import Channel, Flow, register_lddmm

Facing = TypeVar("Facing", Scan, LabelMap)

_INTENSITY_WEIGHT = 10.0  # edges between tissues are about a quarter as high as those of a mask, and count squared
_INTENSITY_REACH_VOXELS = 4  # around the structures
_STRUCTURE_REACH_VOXELS = 2
_MARGIN_VOXELS = 6
_STRUCTURE_SIGMA_VOXELS = 0.6  # takes the staircase out of a label's edge
_BLEND_VOXELS, _BLEND_POWER = 1.5, 4  # a box counts as 1 / (distance from its structures + voxels) ** power
_SHAPE_ITERATIONS = (10, 10, 4)


@dataclass(frozen=True)
class BoxOptions:
    """`channel_weight` is that of a structure of the initial segmentation with full confidence; 0 leaves them out."""

    iterations: tuple[int, ...]
    time_steps: int
    stiffness: float
    channel_weight: float


@dataclass(frozen=True, eq=False)
class BoxFlows:
    """The flows from an atlas to a scan. Each has its box's distance from its own structures, in voxels."""

    flows: Sequence[Flow]
    distances: Sequence[Scan]
    atlas_to_scan_affine: np.ndarray

    def atlas_to_scan(self, grid: Grid, backend: Backend) -> Transform:
        """Return one transform for a grid of the atlas's world."""
        control, points = _control_grid(grid)
        ends = [_carried(flow.fixed_to_moving(backend), points, backend) for flow in self.flows]
        return self._blended(ends, [points] * len(ends), self.atlas_to_scan_affine, control, points, backend)

    def scan_to_atlas(self, grid: Grid, backend: Backend) -> Transform:
        """Return one transform for a grid of the scan's world."""
        control, points = _control_grid(grid)
        ends = [flow.origins(points, backend) for flow in self.flows]
        return self._blended(ends, ends, np.linalg.inv(self.atlas_to_scan_affine), control, points, backend)

    def _blended(
        self,
        ends: Sequence[np.ndarray],
        in_atlas: Sequence[np.ndarray],
        affine: np.ndarray,
        control: Grid,
        points: np.ndarray,
        backend: Backend,
    ) -> Transform:
        if not ends:
            return Transform(affine)
        distances = [_sampled(d.voxels, d.grid, at, backend) for d, at in zip(self.distances, in_atlas, strict=True)]
        weights = (np.array(distances, np.float64)[:, :, None] + _BLEND_VOXELS) ** -_BLEND_POWER
        shifts = apply_matrix(np.linalg.inv(affine), (weights * ends).sum(axis=0) / weights.sum(axis=0)) - points
        field = DisplacementField(shifts.T.reshape(3, *control.shape), control)
        return Transform(affine, DisplacementField.from_voxels(unfolded(field.in_voxels(), backend), control))


def hemispheres(structures: Sequence[int], table: LabelTable) -> list[tuple[int, ...]]:
    """Group codes into boxes: the left, the right, and those that have no twin."""
    groups = (tuple(code for code in structures if table.side(code) == side) for side in ("left", "right", None))
    return [group for group in groups if group]


def register_boxes(
    atlas: Atlas,
    scan: Scan,
    initial_labels: LabelMap | None,
    atlas_to_scan: np.ndarray,
    *,
    groups: Sequence[Sequence[int]],
    confidence: Mapping[int, Scan],
    options: BoxOptions,
    backend: Backend,
    progress: Progress,
) -> BoxFlows:
    """Register a box around each group of codes, from a 4x4 affine start. Intensities run from 0 to 1.

    A structure is a channel if both initial segmentations have it. Its map in `confidence`, if any, weights it.
    """
    grid, start = atlas.image.grid, Transform(atlas_to_scan)
    own = atlas.initial_labels if options.channel_weight else None
    known = [atlas.labels.voxels]
    if own is not None and initial_labels is not None:
        known += [own.voxels, warp_labels(initial_labels, grid, start, backend=backend).voxels]
    boxes = []
    for group in groups:
        member = np.zeros(1 << 16, bool)
        member[list(group)] = True
        masks = [member.take(codes) for codes in known]
        union = np.logical_or.reduce(masks)
        if masks[0].any() and (box := bounding_box(union, margin=_MARGIN_VOXELS)):
            boxes.append((group, box, union, masks[0]))

    flows = []
    for group, box, union, _ in boxes:
        fixed = atlas.image.cropped(box)
        covered = warp_scan(scan.with_voxels(np.ones_like(scan.voxels)), fixed.grid, start, backend=backend).voxels
        weight = _INTENSITY_WEIGHT * covered * _grown(union[box], _INTENSITY_REACH_VOXELS, backend)
        channels = [Channel(fixed, _facing(scan, fixed.grid, start), weight, match_histogram=True)]
        if own is not None and initial_labels is not None:
            own_codes, aligned, seen = own.cropped(box), known[2][box], _facing(initial_labels, fixed.grid, start)
            for code in group:
                scale = options.channel_weight * covered
                channels += _structure_channel(code, own_codes, seen, aligned, scale, confidence.get(code), backend)
        flow = register_lddmm(
            channels,
            fixed.grid,
            atlas_to_scan,
            iterations=options.iterations,
            time_steps=options.time_steps,
            stiffness=options.stiffness,
            refine_affine=True,
            backend=backend,
            progress=progress,
        )
        flows.append(flow)
    return BoxFlows(flows, _distances([mask for *_, mask in boxes], grid), atlas_to_scan)


def register_structure(
    fixed: LabelMap, moving: LabelMap, linear: np.ndarray, *, backend: Backend, progress: Progress
) -> Transform:
    """Return the LDDMM map from one structure to another, each a mask that is not empty, with a margin around it.

    It starts with their centres together, and with the 3x3 part of `linear` between their worlds.
    """
    start = np.eye(4)
    start[:3, :3] = linear[:3, :3]
    start[:3, 3] = _centre(moving) - start[:3, :3] @ _centre(fixed)
    aligned = warp_labels(moving, fixed.grid, Transform(start), backend=backend).voxels
    channels = _structure_channel(1, fixed, moving, aligned, np.ones(fixed.grid.shape, np.float32), None, backend)
    flow = register_lddmm(
        channels, fixed.grid, start, iterations=_SHAPE_ITERATIONS, time_steps=3, backend=backend, progress=progress
    )
    return flow.fixed_to_moving(backend)


def _structure_channel(
    code: int,
    fixed: LabelMap,
    moving: LabelMap,
    aligned: np.ndarray,
    scale: np.ndarray,
    confidence: Scan | None,
    backend: Backend,
) -> list[Channel]:
    """Return a structure's channel, if both sides have it. It is evaluated only around where either has it."""
    own, other = fixed.voxels == code, moving.voxels == code
    either = own | (aligned == code)
    box, other_box = (bounding_box(mask, margin=_MARGIN_VOXELS) for mask in (either, other))
    if box is None or other_box is None or not own.any():
        return []
    images = [
        Scan(gaussian(mask[part], _STRUCTURE_SIGMA_VOXELS, backend), labels.grid.cropped(part))
        for mask, part, labels in ((own, box, fixed), (other, other_box, moving))
    ]
    weight = scale[box] * _grown(either[box], _STRUCTURE_REACH_VOXELS, backend)
    if confidence is not None:
        weight *= warp_scan(confidence, images[0].grid, backend=backend, extend=True).voxels
    return [Channel(images[0], images[1], weight)]


def _grown(mask: np.ndarray, voxels: int, backend: Backend) -> np.ndarray:
    return np.asarray(box_mean(mask, voxels, backend) > 0.5 / (2 * voxels + 1) ** 2)


def _facing(image: Facing, box: Grid, start: Transform) -> Facing:
    """Return the part of a moving image that a box can reach."""
    part = image.grid.box_around(start(box.corners), margin_mm=_MARGIN_VOXELS * float(box.spacing_mm.min()))
    return image if part is None else image.cropped(part)


def _distances(masks: Sequence[np.ndarray], grid: Grid) -> list[Scan]:
    """Return the distance from each mask, in voxels. Beyond a box around them all, it stays constant."""
    from scipy import ndimage

    box = bounding_box(np.logical_or.reduce(masks), margin=2 * _MARGIN_VOXELS) if masks else None
    if box is None:
        return []
    coarse, distances = grid.cropped(box).coarsened(2), []
    for mask in masks:
        outside = np.ones(coarse.shape, bool)
        outside[tuple(indices // 2 for indices in np.nonzero(mask[box]))] = False
        sampling = coarse.spacing_mm / grid.spacing_mm.min()
        distances.append(Scan(ndimage.distance_transform_edt(outside, sampling=sampling), coarse))
    return distances


def _control_grid(grid: Grid) -> tuple[Grid, np.ndarray]:
    """Return control points about two of the finest voxels apart that reach around a grid, and their world points."""
    inside = grid.coarsened(np.maximum(1, np.round(2 * grid.spacing_mm.min() / grid.spacing_mm)))
    control = inside.cropped(make_box([-1] * 3, np.array(inside.shape) + 1))
    return control, control.to_world(np.indices(control.shape).reshape(3, -1).T)


def _carried(transform: Transform, points: np.ndarray, backend: Backend) -> np.ndarray:
    field = transform.displacement
    if field is not None:
        points = points + np.stack([_sampled(part, field.grid, points, backend) for part in field.vectors_mm], axis=1)
    return apply_matrix(transform.affine, points)


def _sampled(voxels: np.ndarray, grid: Grid, points: np.ndarray, backend: Backend) -> np.ndarray:
    return backend.kernel(sample_linear)(kernel_input(voxels), kernel_input(grid.to_index(points).T), True)


def _centre(mask: LabelMap) -> np.ndarray:
    return mask.grid.to_world(np.argwhere(mask.voxels).mean(axis=0))
