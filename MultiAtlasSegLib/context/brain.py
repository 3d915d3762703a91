"""The brain that skull stripping found in a head."""

from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan


@dataclass(frozen=True, eq=False)
class Brain:
    """Each part has a grid of its own, in the scan's world.

    `depth` is the distance in mm below the brain's surface, as far as the scan shows it. `expected` is the template's
    whole brain, placed affinely, which may reach beyond the scan. `ventricles_mm` (n, 3) are points in deep fluid.
    """

    depth: Scan
    expected: LabelMap
    ventricles_mm: np.ndarray
