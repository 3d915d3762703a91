"""An atlas on its way through the pipeline. All labels here are `LabelTable` codes."""

from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.core.grid import Box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform


@dataclass(frozen=True, eq=False)
class Atlas:
    """A labelled scan. `labels`, `second_channel` and `initial_labels` lie on the image's grid.

    A `mirrored` atlas is the library's atlas `id` reflected in the world's plane x = 0, with its sides exchanged.
    """

    id: str
    image: Scan
    labels: LabelMap
    second_channel: Scan | None = None
    initial_labels: LabelMap | None = None
    mirrored: bool = False

    @property
    def name(self) -> str:
        return f"{self.id} (mirrored)" if self.mirrored else self.id


@dataclass(frozen=True, eq=False)
class WarpedAtlas:
    """An atlas warped to a scan's grid. `similarity` is the fit after registration, from 0 to 1."""

    id: str
    image: Scan
    labels: LabelMap
    scan_to_atlas: Transform
    similarity: float = 1.0
    weight: float = 1.0
    mirrored: bool = False
    second_channel: Scan | None = None

    def cropped(self, box: Box) -> "WarpedAtlas":
        second = self.second_channel and self.second_channel.cropped(box)
        return replace(self, image=self.image.cropped(box), labels=self.labels.cropped(box), second_channel=second)

    @property
    def name(self) -> str:
        return f"{self.id} (mirrored)" if self.mirrored else self.id


@dataclass(frozen=True, eq=False)
class Fused:
    """Per voxel, the winning code and the next one, each with its share of the vote from 0 to 1.

    The winner may have the smaller share. Where no other label had a vote,
    `runner_up` equals `labels` and its share is 0. Codes are uint16, shares float32.
    """

    labels: np.ndarray
    confidence: np.ndarray
    runner_up: np.ndarray
    runner_up_share: np.ndarray

    def decided(self, voxels: np.ndarray, support: np.ndarray, lean: np.ndarray | float = 1.0) -> "Fused":
        """Return the fusion with some voxels' two labels dividing their total share anew.

        Args:
            voxels: Flat indices, (n,).
            support: For the winner and for the runner-up, (2, n), on any scale.
            lean: Multiplies the runner-up's support for the choice of the label, and leaves the shares alone.
        """
        result = Fused(self.labels.copy(), self.confidence.copy(), self.runner_up.copy(), self.runner_up_share.copy())
        pair = np.stack([self.labels.ravel()[voxels], self.runner_up.ravel()[voxels]])
        shares = (
            support * (self.confidence.ravel()[voxels] + self.runner_up_share.ravel()[voxels]) / support.sum(axis=0)
        )
        flipped = support[1] * lean > support[0]
        result.labels.ravel()[voxels], result.runner_up.ravel()[voxels] = np.where(flipped, pair[::-1], pair)
        result.confidence.ravel()[voxels], result.runner_up_share.ravel()[voxels] = np.where(
            flipped, shares[::-1], shares
        )
        return result
