"""One label map from a file for the left side and one for the right."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.decoding import placed_labels
from MultiAtlasSegLib.atlases.importers.source import Sides
from MultiAtlasSegLib.atlases.naming import generic_name
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.limits import MAX_LABEL_ID
from MultiAtlasSegLib.io.placement import placed_like

_MOST_SHARED = 0.1  # of the smaller side's voxels; tracings that meet at the midline share far fewer


@dataclass(frozen=True)
class SideIds:
    """The ids that occur on each side. Where both use the same, the right side's are raised by `offset`."""

    left: frozenset[int]
    right: frozenset[int]
    offset: int

    @classmethod
    def of(cls, left: Collection[int], right: Collection[int], named: Iterable[Label]) -> SideIds:
        """The offset is the next power of ten above the largest id, named or in use."""
        largest = max([0, *left, *right, *(label.id for label in named)])
        offset = 10 ** len(str(largest)) if set(left) & set(right) else 0
        if offset + max(right, default=0) > MAX_LABEL_ID:
            raise InputError(f"the id {largest} leaves no room for the right side's ids. Renumber the labels.")
        return cls(frozenset(left), frozenset(right), offset)

    def names(self, named: Iterable[Label]) -> list[Label]:
        """Return the labels of both sides. A name that has no side gains `Left` or `Right`."""
        known = {label.id: label for label in named if label.id}
        left, right = ({*self.left, *self.right, *known},) * 2 if self.offset else (self.left, self.right)
        labels = {} if self.offset else dict(known)
        for side, ids, offset in (("Left", left, 0), ("Right", right, self.offset)):
            for label in (known.get(each) or Label(each, generic_name(each)) for each in ids):
                keeps_name = not self.offset and LabelTable([label]).is_sided(1)
                name = label.name if keeps_name else f"{side} {label.name}"
                labels[label.id + offset] = replace(label, id=label.id + offset, name=name)
        return list(labels.values())


def ids_in(path: Path) -> set[int]:
    return set(np.unique(_read(path, Progress()).voxels).tolist()) - {0}


def merged(sides: Sides, offset: int, image: Scan, image_path: Path, progress: Progress) -> LabelMap:
    """Return both sides' labels on their image's grid, with `offset` added to the right side's ids."""

    def placed(path: Path) -> np.ndarray:
        labels = placed_like(_read(path, progress), image.grid)
        if not labels.voxels.any():
            progress.warn(f"{path} holds no label, so that side is untraced in this atlas.")
            return np.zeros(image.grid.shape, np.uint32)
        return placed_labels(labels, path, image, image_path, progress).voxels.astype(np.uint32)

    left, right = placed(sides.left), placed(sides.right)
    if shared := np.count_nonzero((left > 0) & (right > 0)):
        if shared > _MOST_SHARED * min(np.count_nonzero(left), np.count_nonzero(right)):
            raise InputError(f"{sides.left} and {sides.right} label the same {shared} voxels. Each must hold one side.")
        progress.warn(f"{sides.left} and {sides.right} share {shared} voxels, which go to the left side.")
    return LabelMap(np.where((left == 0) & (right > 0), right + offset, left), image.grid)


def _read(path: Path, progress: Progress) -> LabelMap:
    labels, segments = read_named_label_map(path, progress=progress)
    if segments:
        raise InputError(f"{path} is a segmentation of one side, whose values mean nothing. Put both sides in one.")
    return labels
