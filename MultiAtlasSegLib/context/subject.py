"""The scan to label, on its way through the stages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from MultiAtlasSegLib.context.brain import Brain
from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import LabelMap, Scan


@dataclass(frozen=True, eq=False)
class Region:
    """Where the labelled region was found in a scan that shows more.

    `mask` covers it and its surroundings, on a grid of its own. `centre` is the world point at the labels' centre of
    mass. One that is `mirrored` is the atlases' mirror image. `side` is `Left` or `Right` where both were found.
    """

    mask: LabelMap
    centre: np.ndarray
    mirrored: bool = False
    side: str | None = None


@dataclass(frozen=True, eq=False)
class Subject:
    """The scan to label, and the images that came with it. These lie on one grid, in the input scan's world.

    `initial_labels` are codes. Preparation adds `rotation` (3x3), a guess at how scan directions turn into the
    atlases', and `tissues`, which keeps a grid of its own. Locating adds the `region`, and `size_mm`: the side of a
    cube with the labelled volume, where that could be told. One that `is_prepared` has been through both.
    `roi_mm` (2, 3) is the centre and the size of a box in the world, in which the user says that the region lies.
    Skull stripping leaves the `brain`, where it is sure of it.
    """

    scan: Scan
    second_channel: Scan | None = None
    mask: LabelMap | None = None
    initial_labels: LabelMap | None = None
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    tissues: LabelMap | None = None
    region: Region | None = None
    size_mm: float | None = None
    is_prepared: bool = False
    lesion: LabelMap | None = None
    mask_is_given: bool = False
    roi_mm: np.ndarray | None = None
    brain: Brain | None = None

    @property
    def is_mirrored(self) -> bool:
        """Whether the atlases must be reflected to match it."""
        return self.region is not None and self.region.mirrored

    def scale_to(self, atlas_size_mm: float) -> float:
        """Return a guess at how much longer an atlas's anatomy is. The first tenth is left to the registration."""
        if self.size_mm is None:
            return 1.0
        excess = np.log(atlas_size_mm / self.size_mm)
        return float(np.exp(excess - np.clip(excess, -0.1, 0.1)))

    def mapped(self, scans: Callable[[Scan], Scan], labels: Callable[[LabelMap], LabelMap]) -> Subject:
        """Return the subject with one function applied to its channels, and another to its label maps."""
        return replace(
            self,
            scan=scans(self.scan),
            second_channel=self.second_channel and scans(self.second_channel),
            mask=self.mask and labels(self.mask),
            initial_labels=self.initial_labels and labels(self.initial_labels),
            lesion=self.lesion and labels(self.lesion),
        )

    def canonical(self) -> Subject:
        return self.mapped(Scan.canonical, LabelMap.canonical)

    def cropped(self, box: Box) -> Subject:
        return self.mapped(lambda scan: scan.cropped(box), lambda labels: labels.cropped(box))
