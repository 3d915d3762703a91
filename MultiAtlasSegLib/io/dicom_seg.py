"""Reading DICOM SEG (PS3.3 A.51, C.8.20): frames that each show one segment on one slice, or a label map.

Empty frames are usually left out, so the grid spans only the slices that hold a label.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pydicom

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.labels import Label, LabelTable, plain_name
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import limits, stored
from MultiAtlasSegLib.io.cielab import cielab_to_rgb
from MultiAtlasSegLib.io.dicom_files import read_dataset
from MultiAtlasSegLib.io.dicom_pixels import stored_pixels
from MultiAtlasSegLib.io.dicom_slices import Slice, frame_groups, frame_slices, frame_value, optional_length
from MultiAtlasSegLib.io.dicom_spacing import OFF_LATTICE, distance_from_line, slice_grid, slice_normal

LONG_STRING_BYTES = 64

_OWN_DESCRIPTION = re.compile(r"MultiAtlasSeg label ([1-9][0-9]{0,9}): (.*)", re.DOTALL)
_SHORT_TEXT_BYTES = 1024
_SIDE_CODES = {"7771000": "Left", "G-A101": "Left", "24028007": "Right", "G-A100": "Right"}  # SNOMED CT and RT
_SAME_SLICE_MM = 0.01
_SAME_DIRECTION = 1e-3
_WHOLE_RATIO = 0.02


@dataclass(frozen=True)
class _Header:
    kind: str  # BINARY, FRACTIONAL or LABELMAP
    labels: dict[int, Label]  # by segment number, in the file's order
    frames: list[Slice]
    numbers: list[int]  # each frame's segment; none in a label map
    full_value: int
    spacing_mm: float  # between slices; 0 if the header gives none


def read_dicom_seg(path: Path, progress: Progress) -> stored.StoredImage:
    """Return a segmentation's label ids, with their names and colours."""
    try:
        header = _read_header(path)
    except (InputError, MemoryError):
        raise
    except Exception:  # pydicom raises errors of every kind on a damaged file
        raise stored.damaged(path, "its DICOM segmentation header cannot be read") from None
    grid, places, warnings = _grid(path, header)
    paint = _paint_label_map if header.kind == "LABELMAP" else _paint_segments
    ranks, doubts = paint(path, header, places, grid.shape[2], progress)
    labels = list(header.labels.values())
    for name, count in Counter(plain_name(label.name) for label in labels).items():
        if count > 1:
            doubts.append(f"{path} has {count} segments called '{name}'. In a library, they are one structure.")
    ids = [0, *(label.id for label in labels)]
    voxels = np.array(ids, np.min_scalar_type(max(ids)))[ranks].T
    return stored.StoredImage(voxels, grid, warnings + doubts, table=LabelTable(labels))


def segment_texts(label: Label) -> tuple[str, str]:
    """Return a segment's label and description. The second keeps the id and a name that the first cannot hold."""
    name = _one_line(label.name)
    short = cut_text(name.replace("\\", "/"), LONG_STRING_BYTES) or f"Label {label.id}"
    return short, cut_text(f"MultiAtlasSeg label {label.id}: {name}", _SHORT_TEXT_BYTES)


def _read_header(path: Path) -> _Header:
    header = read_dataset(path)
    if max(len(header.SegmentSequence) / limits.MAX_LABELS, header.NumberOfFrames / limits.MAX_SEGMENTATION_FRAMES) > 1:
        raise InputError(
            f"{path} has more than the limit of {limits.MAX_LABELS:,} segments or {limits.MAX_SEGMENTATION_FRAMES:,} "
            "frames. Export it as a NIfTI label map."
        )
    groups = frame_groups(header, limit=limits.MAX_SEGMENTATION_FRAMES)
    frames = [one for one in frame_slices(path, header, groups) if one is not None]
    if len(frames) != header.NumberOfFrames:
        if "PixelData" not in read_dataset(path, pixels=True):
            raise ValueError("the header ends early")
        raise InputError(
            f"{path} is a DICOM segmentation whose frames have no position in the patient. "
            "Load it in Slicer with its scan, and export it as a label map."
        )
    kind, labels = str(header.SegmentationType), _labels(header)
    numbers = [
        int(frame_value(header, own, "SegmentIdentification", "ReferencedSegmentNumber"))
        for own in (groups if kind != "LABELMAP" else [])
    ]
    if kind not in ("BINARY", "FRACTIONAL", "LABELMAP") or not set(numbers) <= set(labels):
        raise ValueError("an unknown type or segment")
    lengths = (
        frame_value(header, groups[0], "PixelMeasures", key) for key in ("SpacingBetweenSlices", "SliceThickness")
    )
    full_value = int(header.MaximumFractionalValue) if kind == "FRACTIONAL" else 1
    return _Header(kind, labels, frames, numbers, full_value, next(filter(None, map(optional_length, lengths)), 0.0))


def _labels(header: pydicom.Dataset) -> dict[int, Label]:
    """A segment's id is the one that this library described it with, else its number. A repeated id gets a free one."""
    items = {int(item.SegmentNumber): item for item in header.SegmentSequence}
    if len(items) < len(header.SegmentSequence) or min(items) < 0:
        raise ValueError("two segments have one number")
    background = header.get("PixelPaddingValue", 0) if header.SegmentationType == "LABELMAP" else None
    labels = {number: _label(number, item) for number, item in items.items() if number != background}
    wanted, taken = {label.id for label in labels.values()}, {0}
    free = (label_id for label_id in itertools.count(1) if label_id not in wanted)
    for number, label in labels.items():
        if label.id in taken:
            labels[number] = replace(label, id=next(free))
        taken.add(label.id)
    return labels


def _label(number: int, item: pydicom.Dataset) -> Label:
    kinds = [*(item.get("SegmentedPropertyTypeCodeSequence") or []), *(item.get("AnatomicRegionSequence") or [])]
    names = [item.get("SegmentLabel"), *(kind.get("CodeMeaning") for kind in kinds), f"Segment {number}"]
    name = next(filter(None, map(_one_line, names)))
    lab = item.get("RecommendedDisplayCIELabValue")
    color = cielab_to_rgb(lab) if np.shape(lab) == (3,) else None
    own = _OWN_DESCRIPTION.fullmatch(str(item.get("SegmentDescription", "")))
    if own and int(own[1]) <= limits.MAX_LABEL_ID:
        written = Label(int(own[1]), _one_line(own[2]) or name, color)
        return written if segment_texts(written)[0] == name else replace(written, name=name)  # renamed since
    # Two kidneys are often both called "Kidney", and only a coded modifier tells them apart.
    keywords = ("SegmentedPropertyTypeModifierCodeSequence", "AnatomicRegionModifierSequence")
    codes = [str(code.get("CodeValue")) for kind in kinds for keyword in keywords for code in kind.get(keyword) or []]
    side = next((_SIDE_CODES[code] for code in codes if code in _SIDE_CODES), None)
    if side and not re.search(r"(?<![a-z])(left|right|lh|rh|l|r)(?![a-z])", name.lower()):
        name = f"{side} {name}"
    return Label(number, name, color)


def _grid(path: Path, header: _Header) -> tuple[Grid, list[int], list[str]]:
    """Return the grid, each frame's index along its third axis, and any doubt of the spacing."""
    frames = header.frames
    geometry = np.array([(*one.orientation, *one.spacing_mm) for one in frames])
    normal = slice_normal(path, frames[0])
    positions = np.array([one.position for one in frames])
    order = np.argsort(positions @ normal, kind="stable")
    positions = positions[order]
    gaps = np.diff(positions @ normal)
    apart = gaps[gaps > _SAME_SLICE_MM]
    spacing_mm = _slice_spacing(path, apart, header.spacing_mm)
    indices = np.append(0, np.cumsum(np.rint(gaps / spacing_mm)))
    last = max(indices[-1], 1)
    step = (positions[-1] - positions[0]) / last if indices[-1] else normal * spacing_mm
    stray = distance_from_line(positions, indices / last) if indices[-1] else np.ptp(positions, axis=0).max()
    if np.abs(geometry - geometry[0]).max() > _SAME_DIRECTION or stray > OFF_LATTICE * spacing_mm:
        raise InputError(
            f"{path} is a DICOM segmentation whose frames are unevenly spaced, shifted or not parallel. "
            "Load it in Slicer with its scan, and export it as a label map."
        )
    warnings = []
    is_guess = abs(spacing_mm - header.spacing_mm) > spacing_mm / 2
    if is_guess or (len(apart) and apart.min() > 1.5 * spacing_mm):
        cause = "its header does not bear that out" if is_guess else "those between the labelled ones as empty"
        warnings.append(
            f"{path} leaves its slice spacing in doubt: slices are taken to be {spacing_mm:.3g} mm apart, "
            f"{'though' if is_guess else 'and'} {cause}. Check the labels on their scan."
        )
    grid = slice_grid(path, frames[order[0]], step, int(indices[-1]) + 1)
    return grid, indices[np.argsort(order)].astype(int).tolist(), warnings


def _slice_spacing(path: Path, gaps: np.ndarray, stated_mm: float) -> float:
    """The nearest frames are neighbours, unless the header's spacing fits between them a whole number of times."""
    if not len(gaps):
        if stated_mm < _SAME_SLICE_MM:
            raise InputError(f"{path} labels one slice, and does not say how thick it is. Export it as a label map.")
        return stated_mm
    nearest = float(np.mean(gaps[gaps < (1 + OFF_LATTICE) * gaps.min()]))
    ratio = nearest / stated_mm if stated_mm > _SAME_SLICE_MM else 1.0
    if abs(ratio - round(ratio)) < min(_WHOLE_RATIO * ratio, OFF_LATTICE):
        return nearest / round(ratio)
    return nearest


def _paint_label_map(
    path: Path, header: _Header, places: Sequence[int], count: int, progress: Progress
) -> tuple[np.ndarray, list[str]]:
    """Return `ranks[slice, row, column]`: each voxel's segment, counted from 1 in the file's order."""
    if len(set(places)) < len(places):
        raise InputError(f"{path} is 4D: several of its frames lie at the same place. Export the one 3D volume to use.")
    lookup = np.zeros(2**16, np.uint16)
    lookup[list(header.labels)] = np.arange(1, len(header.labels) + 1)
    ranks = np.zeros((count, *header.frames[0].size[::-1]), np.uint16)
    for frame, pixels in stored_pixels(header.frames, progress):
        ranks[places[frame]] = lookup[pixels.astype(np.uint16)]
    return ranks, []


def _paint_segments(
    path: Path, header: _Header, places: Sequence[int], count: int, progress: Progress
) -> tuple[np.ndarray, list[str]]:
    """As `_paint_label_map`. The largest fraction of at least a half wins a voxel; among equals, the later segment."""
    if len(set(zip(places, header.numbers, strict=True))) < len(places):
        raise InputError(f"{path} is 4D: a segment has several frames at one place. Export the one 3D volume to use.")
    rank_of = {number: rank for rank, number in enumerate(header.labels, start=1)}
    claims = np.zeros((count, *header.frames[0].size[::-1]), np.uint32)  # the fraction, then the rank, in 16 bits each
    overlapping, has_fractions = np.zeros(claims.shape, bool), False
    for frame, pixels in stored_pixels(header.frames, progress):
        at = np.nonzero(pixels)
        values, on_slice = pixels[at].astype(np.uint32), claims[places[frame]]
        if header.kind == "BINARY":
            values[:] = 1
        has_fractions |= bool((values < header.full_value).any())
        claim = np.where(2 * values >= header.full_value, values << 16 | rank_of[header.numbers[frame]], 0)
        overlapping[places[frame]][at] |= np.minimum(on_slice[at], claim) > 0
        on_slice[at] = np.maximum(on_slice[at], claim)
    warnings = []
    if has_fractions:
        warnings.append(
            f"{path} holds fractions. A voxel went to the segment with the largest, if that is at least half."
        )
    elif overlap := np.count_nonzero(overlapping):
        warnings.append(
            f"{path} has segments that overlap in {overlap:,} voxels. There, the one listed later was used."
        )
    return claims.astype(np.uint16), warnings


def _one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", str(text or "")).strip()


def cut_text(text: str, most_bytes: int) -> str:
    return text.encode(errors="replace")[:most_bytes].decode(errors="ignore").rstrip()
