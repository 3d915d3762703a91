"""Reading a label map, whatever type its ids were stored in."""

from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.limits import MAX_LABEL_ID
from MultiAtlasSegLib.io.seg_nrrd import merge_layers, parse_segments, segment_table
from MultiAtlasSegLib.io.volumes import read_stored_image

_ROUNDING = 0.02  # of ids that went through scl_slope; interpolated labels stray much further


def read_label_map(path: StrPath, *, progress: Progress | None = None) -> LabelMap:
    """Read label ids, in the smallest unsigned type that holds them. A segmentation's layers are merged."""
    return read_named_label_map(path, progress=progress)[0]


def read_named_label_map(path: StrPath, *, progress: Progress | None = None) -> tuple[LabelMap, LabelTable | None]:
    """Read a label map, with the names and colours of its ids if it is a Slicer or DICOM segmentation.

    A segment's id is the one that this library tagged it with, else its label value. A repeated id gets a free one.
    """
    path = Path(path)
    image = read_stored_image(path, labels=True, progress=progress)
    with reading(path):
        ids = whole_labels(image.voxels, source=path, rounding=image.rounding)
        if not image.fields:
            return LabelMap(ids, image.grid), image.table
        segments = parse_segments(path, image.fields)
        return LabelMap(merge_layers(path, ids, segments, progress), image.grid), segment_table(segments)


def whole_labels(voxels: np.ndarray, *, source: StrPath, rounding: float = 0.0) -> np.ndarray:
    """Return stored values as unsigned ids, or refuse values that are no ids. NaN is background."""
    if voxels.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            rounded = np.rint(voxels)
            fractional = np.abs(voxels - rounded) > max(rounding, _ROUNDING)
        if fractional.any():
            raise InputError(
                f"{source} is not a label map: it holds fractional values, such as {voxels[fractional][0]:g}. "
                "If it is a scan, give its labels instead; if it was resampled, use nearest-neighbour interpolation."
            )
        rounded[np.isnan(rounded)] = 0
        voxels = rounded
    lowest, highest = voxels.min().item(), voxels.max().item()
    if lowest < 0 or highest > MAX_LABEL_ID:
        raise InputError(
            f"{source} is not a label map: it holds the value {lowest if lowest < 0 else highest:g}, and label ids run "
            f"from 0 to {MAX_LABEL_ID:,}. If it is a scan, give its labels instead; else renumber the labels."
        )
    return voxels.astype(np.min_scalar_type(int(highest)), copy=False)
