"""From the working grid back to the input's, and each structure's figures there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.grid import Box, Grid, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.job import Job
from MultiAtlasSegLib.registration.warping import resample_fused, warp_labels, warp_scan

Image = TypeVar("Image", bound=Scan | LabelMap)


@dataclass(frozen=True)
class Structure:
    """One row of volumes.csv. `confidence` is the mean over its voxels; the library's range is over its atlases."""

    label: int
    name: str
    voxels: int
    volume_mm3: float
    confidence: float
    library_min_mm3: float
    library_max_mm3: float
    flag: Literal["ok", "warn", "fail"] = "ok"
    expected_dice: float | None = None


def on_grid(image: Image, grid: Grid, backend: Backend, *, outside: float = 0) -> Image:
    """Bring an image to the very `grid` object, by world position. Voxels that coincide are copied exactly."""
    voxels = np.full(grid.shape, outside, image.voxels.dtype)
    if box := _reach(image.grid, grid):
        part = _snapped(grid.cropped(box), image.grid) or grid.cropped(box)
        if isinstance(image, LabelMap):
            voxels[box] = warp_labels(image, part, backend=backend).voxels
        else:
            voxels[box] += warp_scan(Scan(image.voxels - np.float32(outside), image.grid), part, backend=backend).voxels
    return type(image)(voxels, grid)  # type: ignore[return-value]


def fused_on_grid(fused: Fused, working: Grid, grid: Grid, backend: Backend) -> LabelMap:
    """Bring a fusion's codes from the working grid to another. Between voxels, the interpolated shares decide."""
    box = _reach(working, grid)
    if box is None or _snapped(grid.cropped(box), working):
        return on_grid(LabelMap(fused.labels, working), grid, backend)
    voxels = np.zeros(grid.shape, np.uint16)
    voxels[box] = resample_fused(fused, working, grid.cropped(box), backend=backend).voxels
    return LabelMap(voxels, grid)


def _reach(source: Grid, grid: Grid) -> Box | None:
    return grid.box_around(source.cropped(make_box([-1] * 3, np.add(source.shape, 1))).corners)


def _snapped(grid: Grid, source: Grid) -> Grid | None:
    """Return a grid moved exactly onto the source's voxels, if it lies on them but for rounding."""
    to_source = source.world2index @ grid.index2world
    if np.abs(to_source - np.round(to_source)).max() >= 1e-4:
        return None
    return Grid(grid.shape, source.index2world @ np.round(to_source))


def measure_structures(codes: LabelMap, confidence: Scan, job: Job) -> list[Structure]:
    """Return the figures of every structure that was asked for and that some atlas in use has, found or not."""
    table = job.library.table
    labelled = codes.voxels != 0
    found = codes.voxels[labelled]
    counts = np.bincount(found, minlength=table.code_count)
    sums = np.bincount(found, confidence.voxels[labelled], minlength=table.code_count)
    volumes = np.array([job.library.summary(name).volumes_mm3 for name in job.library.ids])
    structures = []
    for code in sorted(job.structures) or range(1, table.code_count):
        label, known = table.by_code(code), volumes[:, code][volumes[:, code] > 0]
        if known.size or counts[code] or job.structures:
            structures.append(
                Structure(
                    label=label.id,
                    name=label.name,
                    voxels=int(counts[code]),
                    volume_mm3=float(counts[code] * codes.grid.voxel_volume_mm3),
                    confidence=float(sums[code] / max(counts[code], 1)),
                    library_min_mm3=float(known.min()) if known.size else 0.0,
                    library_max_mm3=float(known.max()) if known.size else 0.0,
                )
            )
    return structures
