"""Left-right reflections of atlases, which double a library of symmetric anatomy."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Volume
from MultiAtlasSegLib.core.labels import LabelTable

AnyVolume = TypeVar("AnyVolume", bound=Volume)

REFLECTION = np.diag([-1.0, 1.0, 1.0, 1.0])
_MOST_LOPSIDED = 0.002  # of the labelled volume may lack a contralateral label and lie off the midline
_MOST_OFF_CENTRE = 0.2  # of a midline structure's width
_MIDLINE_SLACK_VOXELS = 6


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


def all_sides_pair_up(table: LabelTable, summaries: Iterable[AtlasSummary]) -> bool:
    """Tell whether a reflection can be given the right labels.

    It can if each structure has a contralateral one or straddles the midline. A liver beside two kidneys does neither.
    """
    contralateral = table.mirror_codes()
    single = [code for code in range(1, table.code_count) if contralateral[code] == code]
    for summary in summaries:
        volumes, (low, high) = summary.volumes_mm3, summary.boxes_mm[:, :, 0].T
        paired = [code for code in range(1, table.code_count) if code not in single]
        middles = ((low + high) + (low + high)[contralateral]) / 4
        middles = middles[paired or single][np.isfinite(middles[paired or single])]
        if not middles.size:
            continue
        slack_mm = np.maximum(_MOST_OFF_CENTRE * (high - low), _MIDLINE_SLACK_VOXELS * summary.spacing_mm.min())
        off_centre = np.abs((low + high) / 2 - np.median(middles)) > slack_mm
        lopsided = sum(volumes[code] for code in single if off_centre[code] or table.is_sided(code))
        if lopsided <= _MOST_LOPSIDED * volumes[1:].sum():
            return True
    return False


def reflected(volume: AnyVolume) -> AnyVolume:
    """Return the same voxels, reflected in the world's plane x = 0."""
    return replace(volume, grid=Grid(volume.grid.shape, REFLECTION @ volume.grid.index2world))
