"""Left-right reflections of atlases, which double a library of symmetric anatomy."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Volume
from MultiAtlasSegLib.core.labels import LabelTable

AnyVolume = TypeVar("AnyVolume", bound=Volume)

REFLECTION = np.diag([-1.0, 1.0, 1.0, 1.0])
_MOST_LOPSIDED = 0.002  # of the labelled volume may lack a contralateral label and lie off the midline
_MOST_OFF_CENTRE = 0.2  # of a midline structure's width
_MIDLINE_SLACK_MM = 6.0


def mirrored(atlas: Atlas, table: LabelTable) -> Atlas:
    """Return the atlas reflected in the plane x = 0, with left and right labels exchanged."""
    contralateral = table.mirror_codes()

    def exchanged(labels: LabelMap) -> LabelMap:
        return reflected(labels.with_voxels(contralateral.take(labels.voxels)))

    return Atlas(
        atlas.id,
        reflected(atlas.image),
        exchanged(atlas.labels),
        atlas.second_channel and reflected(atlas.second_channel),
        atlas.initial_labels and exchanged(atlas.initial_labels),
        mirrored=not atlas.mirrored,
    )


def is_symmetric(
    table: LabelTable, volumes_mm3: Mapping[int, float], spans_mm: Mapping[int, tuple[float, float]]
) -> bool:
    """Tell whether an atlas's reflection is a fair atlas, from each code's volume and its span along x.

    It is when its labels come in left-right pairs or straddle the midline. A liver beside two kidneys does neither.
    """
    contralateral = table.mirror_codes()
    paired = [code for code in volumes_mm3 if contralateral[code] != code and contralateral[code] in volumes_mm3]
    if not paired:
        return False
    midline = np.median([np.mean([*spans_mm[code], *spans_mm[contralateral[code]]]) for code in paired])
    lopsided = 0.0
    for code in volumes_mm3.keys() - set(paired):
        low, high = spans_mm[code]
        off_centre = abs((low + high) / 2 - midline) > max(_MOST_OFF_CENTRE * (high - low), _MIDLINE_SLACK_MM)
        if table.is_sided(code) or off_centre:
            lopsided += volumes_mm3[code]
    return lopsided <= _MOST_LOPSIDED * sum(volumes_mm3.values())


def reflected(volume: AnyVolume) -> AnyVolume:
    """Return the same voxels, reflected in the world's plane x = 0."""
    return replace(volume, grid=Grid(volume.grid.shape, REFLECTION @ volume.grid.index2world))
