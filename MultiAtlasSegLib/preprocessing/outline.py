"""Telling a head from a stripped brain and from a crop, in any contrast and at any size.

Rays run outwards from the middle of the tissue. Bone is dark in every MRI contrast, so in a head most rays cross a
dark gap shortly before they leave the scalp. In a stripped brain they leave without one. In a crop they never leave.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, bounding_box, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input

_COARSE_VOXELS = 60_000
_RAYS, _RAY_STEPS = 400, 256
_AIR = 0.2  # of the tissue's level
_GAP = 0.62  # a gap is darker than this share of the tissue on both its sides
_OUTER_PART = 0.3  # of a ray, in which a skull is looked for
_FULL_BOX = 0.85  # tissue that fills more of its bounding box was cut out as a box
_LEAST_FREE, _STRIPPED_FREE = 0.05, 0.3  # a slab leaves few rays free
_HEAD_FREE = 0.55  # heads have 0.65 and more, even without their top
_WHOLE_FREE = 0.85  # whole brains have 0.99; a crop around one hemisphere has 0.7, and around the cerebellum 0.6
_SKULL_GAPS = 0.45  # real heads have 0.75 and more, and stripped brains up to 0.15
_CLEAR_DIFFERENCE = 0.3
_CUT_BRAIN_GAPS, _CUT_DIFFERENCE = 0.2, 0.5  # a cut image needs more evidence: slabs of chests have 0.3 to 0.8
_SMALLEST_HEAD, _LARGE_HEAD = 0.25, 1.6  # of a brain's volume: a slab of a head, and more than any brain
_SMALLEST_SIZE = 0.5  # of a brain's length


@dataclass(frozen=True)
class Outline:
    """The shares of rays that leave the tissue (`free`), and of those that cross a gap first (`gaps`).

    `box_share` is how much of its bounding box the tissue fills.
    """

    free: float
    gaps: float
    box_share: float
    volume_mm3: float

    @property
    def is_head(self) -> bool:
        return self.free >= _LEAST_FREE and self.gaps >= _SKULL_GAPS

    @property
    def is_whole_head(self) -> bool:
        return self.is_head and self.free >= _HEAD_FREE

    @property
    def is_stripped(self) -> bool:
        return self.free >= _STRIPPED_FREE and self.gaps < _SKULL_GAPS and self.box_share <= _FULL_BOX

    @property
    def is_whole(self) -> bool:
        """Whether the image's edges leave the tissue uncut."""
        return self.free >= _WHOLE_FREE

    def has_skull_beside(self, other: Outline) -> bool:
        """Tell whether the other is a stripped brain and this is a head. Two images of one other organ are alike."""
        if not other.is_stripped or (not other.is_whole and other.gaps > _CUT_BRAIN_GAPS):
            return False
        if self.is_head and self.gaps - other.gaps >= (_CLEAR_DIFFERENCE if other.is_whole else _CUT_DIFFERENCE):
            # A crop's few free rays may cross sulci. Only an image with an outline all round can be a small head.
            size = _SMALLEST_SIZE if self.is_whole_head else 1
            return self.volume_mm3 >= _SMALLEST_HEAD * size**3 * other.volume_mm3
        # A background as bright as tissue hides the outline, but not the size.
        plainly_stripped = self.is_stripped and self.gaps - other.gaps < _CLEAR_DIFFERENCE / 2
        return not plainly_stripped and self.volume_mm3 >= _LARGE_HEAD * other.volume_mm3


@dataclass(frozen=True, eq=False)
class Tissue:
    """Where a scan has tissue. `density` is the local share of it, on a coarse grid, at the scale of the organ."""

    density: Scan
    volume_mm3: float
    box_share: float
    floor: float
    level: float

    @property
    def centre(self) -> np.ndarray:
        voxels = self.density.voxels
        return self.density.grid.to_world(np.unravel_index(voxels.argmax(), voxels.shape))


def locate_tissue(scan: Scan, backend: Backend) -> Tissue:
    """Find the tissue in a scan of any intensity range, with the background's level and that of the tissue's middle."""
    step_mm = (scan.grid.size * scan.grid.voxel_volume_mm3 / _COARSE_VOXELS) ** (1 / 3)
    strides = np.maximum(1, np.round(step_mm / scan.grid.spacing_mm)).astype(int)
    sample = scan.voxels[:: strides[0], :: strides[1], :: strides[2]]
    grid = Grid(sample.shape, scan.grid.index2world @ np.diag([*strides, 1]))
    floor = float(np.percentile(sample, 2))
    above = sample[sample > floor]
    bright = float(np.percentile(above, 98)) if above.size else floor + 1
    mask = sample > floor + _AIR * 0.75 * (bright - floor)
    volume_mm3 = max(int(mask.sum()), 1) * grid.voxel_volume_mm3
    sigma = 0.2 * volume_mm3 ** (1 / 3) / grid.spacing_mm
    density = gaussian(np.pad(mask, 1), sigma, backend)[1:-1, 1:-1, 1:-1]
    middle = sample[mask & (density >= 0.8 * density.max())]
    box = bounding_box(mask) or make_box((0, 0, 0), mask.shape)
    level = float(np.median(middle)) if middle.size else bright
    return Tissue(Scan(density, grid), volume_mm3, float(mask[box].mean()), floor, level)


def tissue_mask(scan: Scan, backend: Backend) -> np.ndarray:
    """Return the voxels that are brighter than air."""
    tissue = locate_tissue(scan, backend)
    return np.asarray(scan.voxels > tissue.floor + _AIR * (tissue.level - tissue.floor))


def trace_outline(scan: Scan, backend: Backend) -> Outline:
    tissue = locate_tissue(scan, backend)
    reach_mm = 1.3 * tissue.volume_mm3 ** (1 / 3)
    points = tissue.centre + _directions()[:, None] * np.linspace(0, reach_mm, _RAY_STEPS)[:, None]
    indices = scan.grid.to_index(points)
    inside = ((indices >= -0.5) & (indices <= np.array(scan.grid.shape) - 0.5)).all(axis=2)
    values = backend.kernel(sample_linear)(kernel_input(scan.voxels), kernel_input(indices.reshape(-1, 3).T), True)
    profiles = np.clip((values.reshape(inside.shape) - tissue.floor) / (tissue.level - tissue.floor), 0, 1) * inside

    steps = np.arange(_RAY_STEPS)
    solid = profiles > _AIR
    solid[:, 1:-1] &= solid[:, :-2] & solid[:, 2:]  # a speck of noise is not tissue
    last = (solid * steps).max(axis=1)
    free = last < inside.sum(axis=1) - 3
    profiles *= (steps >= (1 - _OUTER_PART) * last[:, None]) & (steps <= last[:, None])
    inner = np.maximum.accumulate(profiles, axis=1)
    outer = np.maximum.accumulate(profiles[:, ::-1], axis=1)[:, ::-1]
    walls = np.minimum(inner, outer)
    gaps = ((profiles < _GAP * walls) & (walls > 1.5 * _AIR)).any(axis=1)
    return Outline(
        float(free.mean()), float(gaps[free].mean()) if free.any() else 0.0, tissue.box_share, tissue.volume_mm3
    )


def _directions() -> np.ndarray:
    """Return unit vectors spread evenly, on a Fibonacci spiral."""
    height = (2 * np.arange(_RAYS) + 1) / _RAYS - 1
    angle, radius = np.pi * (1 + np.sqrt(5)) * np.arange(_RAYS), np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)
