"""The form in which atlases are registered, and the region around their labels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Box, Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.foreground import content_box, normalized
from MultiAtlasSegLib.version import __version__

CONTENT_MARGIN_VOXELS = 3
_MARGIN = 1 / 3  # of the side of a cube with the labelled volume
_LEAST_MARGIN_VOXELS = 8
_VERSION = 1


def standard_atlas(atlas: Atlas) -> Atlas:
    """Return an atlas with intensities from 0 to 1, cropped to its content."""
    second = atlas.second_channel and normalized(atlas.second_channel)
    atlas = replace(atlas, image=normalized(atlas.image), second_channel=second)
    content = (atlas.image.voxels != 0) | (atlas.labels.voxels != 0)
    return _cropped(atlas, content_box(content, margin=CONTENT_MARGIN_VOXELS))


def cached_standard_atlas(atlas_id: str, atlas_hash: str, load: Callable[[], Atlas]) -> Atlas:
    """Return the `standard_atlas` of what `load` returns, through the cache. `atlas_hash` stands for all of that."""

    def build() -> dict[str, np.ndarray]:
        atlas = standard_atlas(load())
        volumes = {name: getattr(atlas, name) for name in ("image", "labels", "second_channel", "initial_labels")}
        arrays = {name: volume.voxels for name, volume in volumes.items() if volume is not None}
        return arrays | {"index2world": atlas.image.grid.index2world}

    # As plain text the hash names no source, which keeps this copy of the voxels out of packs.
    arrays = Cache().fetch("standard-atlas", _VERSION, f"{__version__} {atlas_hash}", build)
    grid = Grid(arrays["image"].shape, arrays["index2world"])
    return Atlas(
        atlas_id,
        Scan(arrays["image"], grid),
        LabelMap(arrays["labels"], grid),
        Scan(arrays["second_channel"], grid) if "second_channel" in arrays else None,
        LabelMap(arrays["initial_labels"], grid) if "initial_labels" in arrays else None,
    )


def region_margin_mm(labels: LabelMap) -> float:
    """Return how far around the labels the image helps to place them."""
    side_mm = (np.count_nonzero(labels.voxels) * labels.grid.voxel_volume_mm3) ** (1 / 3)
    return float(max(_MARGIN * side_mm, _LEAST_MARGIN_VOXELS * labels.grid.spacing_mm.min()))


def around_labels(atlas: Atlas, lacking_mm: ArrayLike = ()) -> Atlas:
    """Return an atlas's labelled region and its surroundings, in standard form. It also holds some world points."""
    grid, box = atlas.labels.grid, bounding_box(atlas.labels.voxels)
    assert box is not None, "an atlas without labels is refused when it is read"
    points = np.concatenate([grid.cropped(box).corners, np.reshape(lacking_mm, (-1, 3))])
    return standard_atlas(_cropped(atlas, grid.box_around(points, margin_mm=region_margin_mm(atlas.labels)) or box))


def _cropped(atlas: Atlas, box: Box) -> Atlas:
    return replace(
        atlas,
        image=atlas.image.cropped(box),
        labels=atlas.labels.cropped(box),
        second_channel=atlas.second_channel and atlas.second_channel.cropped(box),
        initial_labels=atlas.initial_labels and atlas.initial_labels.cropped(box),
    )
