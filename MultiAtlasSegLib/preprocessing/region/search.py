"""Guesses at where the labelled region lies in a scan, from correlating the atlases' mean pattern with all of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.probes import Probe, slice_turns
from MultiAtlasSegLib.core.grid import Grid, affine_through
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.matching import PatternSearch, peaks
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend

_PATTERN_VOXELS = 2_000  # in the region
_MOST_VOXELS = 1_500_000  # of the scan; a pattern that would need more is made coarser
_PEAKS = 3


@dataclass(frozen=True, eq=False)
class Guess:
    """The region's `centre` in the scan, and the 3x3 `linear` map from a typical atlas, which may be a reflection."""

    score: float
    centre: np.ndarray
    linear: np.ndarray
    inverted: bool


def guesses(
    scan: Pyramid,
    probes: Sequence[Probe],
    scale: float,
    turns: Sequence[np.ndarray],
    hint: np.ndarray | None,
    roi_mm: np.ndarray | None,
    backend: Backend,
) -> list[Guess]:
    """Return the best places for each turn, in the atlases' contrast and in its inverse.

    Args:
        scan: With intensities from 0 to 1, and 0 for padding.
        probes: The atlases to average. The first sets the typical size.
        scale: How large the region is taken to be in the scan, as a multiple of its typical length.
        turns: 3x3 rotations or reflections from the atlases' directions to the scan's.
        hint: A world point near which the best place is returned too, however it scores.
        roi_mm: The centre and the size of a box in the world, outside which no place is returned.
    """
    typical, own = probes[0], scan.scan.grid
    points = typical.region.grid.to_world(np.argwhere(typical.region.voxels)) - typical.centre
    step_mm = scale * (len(points) * typical.region.grid.voxel_volume_mm3 / _PATTERN_VOXELS) ** (1 / 3)
    step_mm = max(step_mm, (own.size * own.voxel_volume_mm3 / _MOST_VOXELS) ** (1 / 3))
    grid = own.with_spacing(np.maximum(own.spacing_mm, step_mm))
    image = resample_scan(scan.near(step_mm / 2), grid, backend=backend).voxels
    known = warp_scan(scan.scan, grid, backend=backend, extend=True).voxels > 0

    axes = grid.index2world[:3, :3]
    reach = np.ceil(scale * np.linalg.norm(points, axis=1).max() / grid.spacing_mm).astype(int)
    window = Grid(2 * reach + 1, affine_through(axes, reach, (0, 0, 0)))
    search, found = PatternSearch(image, known, window.shape), []
    allowed = np.ones(grid.shape, bool)
    if roi_mm is not None:
        offsets_mm = grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1)) - roi_mm[0]
        allowed = (np.abs(offsets_mm) <= np.maximum(roi_mm[1] / 2, grid.spacing_mm.max())).all(axis=-1)
    for turn in turns:
        pattern, mask = _mean_pattern(probes, window, own, scale * turn, backend)
        if not mask.any():
            continue
        scores = search.correlations(pattern, mask) * allowed
        for sign in (1, -1):
            for score, index in peaks(sign * scores, _PEAKS, reach // 2):
                found.append(Guess(score, grid.to_world(index), scale * turn, inverted=sign < 0))
        if hint is not None and (box := grid.box_around(hint, margin_mm=scale * typical.size_mm / 3)):
            for score, index in peaks(scores[box], 1, reach):
                found.append(Guess(score, grid.cropped(box).to_world(index), scale * turn, inverted=False))
    return [guess for guess in found if guess.score > 0]


def _mean_pattern(
    probes: Sequence[Probe], window: Grid, scan: Grid, linear: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes' mean image around their centres, and where most of them have their region."""
    total, count = np.zeros((2, *window.shape), np.float32)
    for probe in probes:
        turn = next(itertools.chain(slice_turns(probe.atlas.image.grid, scan, linear), [np.eye(3)]))
        to_atlas = np.linalg.inv(turn @ linear) * probe.size_mm / probes[0].size_mm
        transform = Transform(affine_through(to_atlas, (0, 0, 0), probe.centre))
        inside = warp_labels(probe.region.with_voxels(probe.compared), window, transform, backend=backend).voxels
        level = probe.pyramid.near(0.7 * float(window.spacing_mm.min()), transform.affine)
        total += inside * warp_scan(level, window, transform, backend=backend, extend=True).voxels
        count += inside
    return total / np.maximum(count, 1), 2 * count > len(probes)
