"""An atlas in figures."""

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid


@dataclass(frozen=True, eq=False)
class AtlasSummary:
    """The arrays are indexed by code; positions are in the atlas's world, and NaN where absent.

    `boxes_mm[code]` is the lowest and the highest corner of a box around that label's voxel centres. Codes that mean
    "not traced here" count as absent, and an atlas with any `has_ignored`.
    """

    grid: Grid
    volumes_mm3: np.ndarray
    centres_mm: np.ndarray
    boxes_mm: np.ndarray
    has_ignored: bool = False

    @property
    def spacing_mm(self) -> np.ndarray:
        return self.grid.spacing_mm
