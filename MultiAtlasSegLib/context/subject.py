"""The scan to label, on its way through the stages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import LabelMap, Scan


@dataclass(frozen=True, eq=False)
class Subject:
    """The scan to label, and the images that came with it. These lie on one grid, in the input scan's world.

    `initial_labels` are codes. Preparation adds `rotation` (3x3), a guess at how scan directions turn into the
    atlases', and `tissues`, which keeps a grid of its own. A subject that `is_prepared` is not prepared again.
    """

    scan: Scan
    second_channel: Scan | None = None
    mask: LabelMap | None = None
    initial_labels: LabelMap | None = None
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    tissues: LabelMap | None = None
    is_prepared: bool = False

    def mapped(self, scans: Callable[[Scan], Scan], labels: Callable[[LabelMap], LabelMap]) -> Subject:
        """Return the subject with one function applied to its channels, and another to its mask and initial labels."""
        return replace(
            self,
            scan=scans(self.scan),
            second_channel=self.second_channel and scans(self.second_channel),
            mask=self.mask and labels(self.mask),
            initial_labels=self.initial_labels and labels(self.initial_labels),
        )

    def canonical(self) -> Subject:
        return self.mapped(Scan.canonical, LabelMap.canonical)

    def cropped(self, box: Box) -> Subject:
        return self.mapped(lambda scan: scan.cropped(box), lambda labels: labels.cropped(box))
