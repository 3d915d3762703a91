"""Which structures suit a method that registers a box around them."""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.labels import LabelTable

_SPARSE_SHARE = 0.15  # labels that fill less of an image are all compact: nobody labelled the tissue around them
_MOST_VOLUME_SHARE = 0.03
_MOST_OPEN_SHARE = 0.09
_MOST_RADIUS = 1.65  # in standard deviations of the labelled voxels' positions
_FEWEST_VOXELS = 100


def compact_structures(atlases: Sequence[Atlas], table: LabelTable) -> tuple[int, ...]:
    """Return the codes that are small, central and enclosed by other labels: in a brain, the subcortical ones.

    Left and right go together. Where the labels fill little of the images, or none qualifies, all are returned.
    """
    contralateral = table.mirror_codes()
    measures = np.array([_measures(atlas, table.code_count) for atlas in atlases])
    present = [code for code in range(1, table.code_count) if measures[:, 0, code].any()]
    filled = np.mean([np.count_nonzero(a.labels.voxels) / (np.count_nonzero(a.image.voxels) + 1) for a in atlases])
    chosen = []
    for code in present:
        voxels, volume_share, open_share, radius = np.median(
            [*measures[..., code], *measures[..., contralateral[code]]], axis=0
        )
        small = voxels >= _FEWEST_VOXELS and volume_share <= _MOST_VOLUME_SHARE
        if small and open_share <= _MOST_OPEN_SHARE and radius <= _MOST_RADIUS:
            chosen.append(code)
    return tuple(chosen if chosen and filled >= _SPARSE_SHARE else present)


def _measures(atlas: Atlas, code_count: int) -> np.ndarray:
    """Return by code: voxels, share of the labelled volume, share of the surface on the background, and radius."""
    codes = np.pad(atlas.labels.voxels, 1)
    surface, exposed = np.zeros(code_count), np.zeros(code_count)
    for axis in range(3):
        planes = codes.swapaxes(0, axis)
        differ = planes[1:] != planes[:-1]
        one, other = planes[1:][differ], planes[:-1][differ]
        surface += np.bincount(np.concatenate([one, other]), minlength=code_count)
        exposed += np.bincount(np.concatenate([one[other == 0], other[one == 0]]), minlength=code_count)
    indices = np.nonzero(codes)
    found = codes[indices]
    voxels, squares = np.bincount(found, minlength=code_count), np.zeros(code_count)
    for along in indices if len(found) else ():
        centres = np.bincount(found, along, minlength=code_count) / np.maximum(voxels, 1)
        squares += (centres - along.mean()) ** 2 / max(along.var(), 1e-6)
    return np.stack([voxels, voxels / max(len(found), 1), exposed / np.maximum(surface, 1), np.sqrt(squares)])
