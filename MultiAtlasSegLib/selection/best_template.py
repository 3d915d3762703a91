"""For each structure, the atlas that matches the scan best around it (Wu et al. 2007)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Box, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend


@dataclass(frozen=True)
class Template:
    """The atlas chosen for one code, by its place among the atlases. `box` holds every atlas's warped structure."""

    code: int
    atlas: int
    nmi: float
    box: Box


def best_templates(
    scan: Scan,
    atlases: Sequence[WarpedAtlas],
    *,
    codes: Sequence[int] = (),
    bins: int = 32,
    backend: Backend,
    progress: Progress | None = None,
) -> list[Template]:
    """Choose for each of `codes`, or for all, the atlas with the highest NMI in the union of the warped structures.

    An atlas that lacks a structure is not chosen for it. A code that all lack is left out.
    """
    from scipy import ndimage

    boxes: dict[int, dict[int, Box]] = {}
    for place, atlas in enumerate(atlases):
        if progress:
            progress.check()
        for code, box in enumerate(ndimage.find_objects(atlas.labels.voxels), start=1):
            if box is not None and (not codes or code in codes):
                boxes.setdefault(code, {})[place] = box

    def choose(code: int) -> Template:
        limits = np.array([[(part.start, part.stop) for part in box] for box in boxes[code].values()])
        box = make_box(limits[..., 0].min(axis=0), limits[..., 1].max(axis=0))
        region = np.zeros(scan.voxels[box].shape, bool)
        for place in boxes[code]:
            region |= atlases[place].labels.voxels[box] == code
        target = scan.voxels[box][region]
        scores = {
            place: normalized_mutual_information(target, atlases[place].image.voxels[box][region], bins=bins)
            for place in boxes[code]
        }
        best = max(scores, key=scores.__getitem__)
        return Template(code, best, scores[best], box)

    return backend.map(choose, sorted(boxes), progress)


def normalized_mutual_information(first: np.ndarray, second: np.ndarray, *, bins: int) -> float:
    """Return `2 I(x, y) / (H(x) + H(y))`, from 0 to 1, with each sample's own range cut into equal bins."""
    joint = np.bincount(_binned(first, bins) * bins + _binned(second, bins), minlength=bins * bins).reshape(bins, bins)
    separate = _entropy(joint.sum(axis=0)) + _entropy(joint.sum(axis=1))
    return float(np.clip(2 * (1 - _entropy(joint) / separate), 0, 1)) if separate > 0 else 0.0


def _binned(values: np.ndarray, bins: int) -> np.ndarray:
    shares = (values - values.min()) / (np.ptp(values) or 1)
    return np.asarray(np.minimum((shares * bins).astype(np.intp), bins - 1))


def _entropy(counts: np.ndarray) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-(shares * np.log(shares)).sum())
