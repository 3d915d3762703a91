"""Where an affine alignment starts, once the labelled region has been located."""

import numpy as np

from MultiAtlasSegLib.atlases.extents import Extent
from MultiAtlasSegLib.atlases.probes import slice_turns
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import Grid, affine_through, apply_matrix


def region_starts(subject: Subject, extent: Extent, grid: Grid, hand: np.ndarray) -> list[np.ndarray]:
    """Return guesses at the affine map from a located region to an atlas on `grid`, once `hand` has reflected that."""
    assert subject.region is not None
    linear = subject.rotation * extent.size_mm / (subject.size_mm or extent.size_mm)
    linears = [linear, *(turn @ linear for turn in slice_turns(subject.scan.grid, grid, linear))]
    return [affine_through(each, subject.region.centre, apply_matrix(hand, extent.centre)) for each in linears]
