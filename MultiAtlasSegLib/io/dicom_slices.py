"""What DICOM headers say of each slice, whether a file holds one or is enhanced multi-frame (PS3.3 C.7.6.2, C.7.6.16).

Nothing that identifies the patient leaves this module.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from MultiAtlasSegLib.io.dicom_files import read_dataset
from MultiAtlasSegLib.io.dicom_mosaics import is_mosaic, read_mosaic
from MultiAtlasSegLib.io.limits import MAX_DICOM_FILES

_COMPONENTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imaginary", "IMAGINARY": "imaginary"}
_COMPONENTS |= {"W": "water", "WATER": "water", "F": "fat", "FAT": "fat"}
_PIXEL_GROUP = 0x7FE0


class NoSlices(Exception):
    """A sound DICOM file that gives no slice. The text follows its path. `series_uid` marks a slice that is lost."""

    def __init__(self, text: str, series_uid: str | None = None) -> None:
        super().__init__(text)
        self.series_uid = series_uid


@dataclass(frozen=True)
class Series:
    uid: str
    number: str
    description: str


@dataclass(frozen=True)
class Slice:
    """Positions and directions are DICOM's: LPS, in millimetres."""

    file: Path
    frame: int  # or tile
    instance: tuple[str, int | None]  # its UID and number
    series: Series
    size: tuple[int, int]  # columns, rows
    position: tuple[float, ...]
    orientation: tuple[float, ...]  # along a row, then down a column
    spacing_mm: tuple[float, ...]  # in the same order
    contrast: str  # what tells the volumes of a series apart, in words
    repetition: tuple[str, ...]
    slope: float
    intercept: float
    is_scout: bool
    is_color: bool
    thickness_mm: float  # 0 if the header gives none
    tiling: tuple[int, int] = (1, 1)  # a mosaic's tiles, across and down

    @property
    def is_tile(self) -> bool:
        return self.tiling != (1, 1)


def read_slices(file: Path) -> list[Slice]:
    """Return a file's slices. A report, an index or a screenshot raises `NoSlices`, and a damaged file any error."""
    header = read_dataset(file)
    if "SegmentationType" in header:  # read as slices, its segments would merge
        raise NoSlices("holds segments, but its SOP class is not that of a DICOM segmentation. Export it again.")
    if "Rows" in header and is_mosaic(header):
        return _tiles(file, header, _series(header))
    groups = frame_groups(header, limit=MAX_DICOM_FILES)
    slices = [one for one in frame_slices(file, header, groups) if one is not None] if "Rows" in header else []
    if not slices:
        raise _why_no_slices(file, header, _series(header))
    if len(groups) == 1 and int(header.get("NumberOfFrames") or 1) > 1:
        raise NoSlices("has several frames, but gives the position of the first alone. Convert it with dcm2niix.")
    return slices


def frame_groups(header: pydicom.Dataset, *, limit: int) -> list[list[pydicom.Dataset]]:
    """Return each frame's functional groups: its own, then those that all share. A classic file has one empty list."""
    shared = list(header.get("SharedFunctionalGroupsSequence") or [])
    frames = [[own, *shared] for own in header.get("PerFrameFunctionalGroupsSequence") or []] or [shared]
    if len(frames) > limit or (len(frames) > 1 and len(frames) != int(header.NumberOfFrames)):
        raise ValueError("the frames are miscounted")
    return frames


def frame_slices(
    file: Path, header: pydicom.Dataset, groups: Sequence[Sequence[pydicom.Dataset]]
) -> list[Slice | None]:
    """Return each frame as a slice, or None where it has no place in the patient."""
    series = _series(header)
    return [_slice(file, frame, header, own, series) for frame, own in enumerate(groups)]


def frame_value(
    header: pydicom.Dataset, groups: Sequence[pydicom.Dataset], macro: str, keyword: str, default: Any = None
) -> Any:
    """Return an attribute of one frame, from that macro of its functional groups, or else from the header itself."""
    places = [item for group in groups for item in (group.get(macro + "Sequence") or [])[:1]] + [header]
    return next((found for place in places if (found := place.get(keyword)) not in (None, "")), default)


def _series(header: pydicom.Dataset) -> Series:
    return Series(str(header.get("SeriesInstanceUID", "")), _text(header.get("SeriesNumber")), _description(header))


def _slice(
    file: Path, frame: int, header: pydicom.Dataset, groups: Sequence[pydicom.Dataset], series: Series
) -> Slice | None:
    value = partial(frame_value, header, groups)
    position = value("PlanePosition", "ImagePositionPatient")
    orientation = value("PlaneOrientation", "ImageOrientationPatient")
    spacing = value("PixelMeasures", "PixelSpacing")
    if position is None or orientation is None or spacing is None:
        return None
    kinds = [str(kind) for kind in np.atleast_1d(value("MRImageFrameType", "FrameType") or header.get("ImageType", ""))]
    components = [
        _COMPONENTS.get(kind) for kind in (str(value("MRImageFrameType", "ComplexImageComponent")), *kinds[2:])
    ]
    echo_ms = value("MREcho", "EffectiveEchoTime") or header.get("EchoTime")
    inversion_ms = header.get("InversionTime")
    contrast = (
        f"echo {_text(header.get('EchoNumbers'))}" if header.get("EchoNumbers") else None,
        f"TE {float(echo_ms):.3g} ms" if echo_ms else None,
        f"TI {float(inversion_ms):.4g} ms" if inversion_ms else None,
        next(filter(None, components), None),
    )
    number = header.get("InstanceNumber")
    return Slice(
        file=file,
        frame=frame,
        instance=(str(header.get("SOPInstanceUID", file)), int(number) if isinstance(number, int) else None),
        series=series,
        size=(int(header.Columns), int(header.Rows)),
        position=_numbers(position, 3),
        orientation=_numbers(orientation, 6),
        spacing_mm=_numbers(spacing, 2)[::-1],  # PixelSpacing gives the distance between rows first
        contrast=", ".join(filter(None, contrast)),
        repetition=(
            _text(value("FrameContent", "TemporalPositionIndex") or header.get("TemporalPositionIdentifier")),
            _text(header.get("AcquisitionNumber")),
        ),
        slope=float(value("PixelValueTransformation", "RescaleSlope", 1)) or 1.0,
        intercept=float(value("PixelValueTransformation", "RescaleIntercept", 0)),
        is_scout="LOCALIZER" in kinds,
        is_color=not str(header.get("PhotometricInterpretation", "MONO")).startswith("MONO")
        or header.get("SamplesPerPixel", 1) != 1,
        thickness_mm=optional_length(value("PixelMeasures", "SliceThickness")),
    )


def _tiles(file: Path, header: pydicom.Dataset, series: Series) -> list[Slice]:
    mosaic = read_mosaic(header)
    if mosaic is not None:
        header.ImagePositionPatient = [0, 0, 0]  # each tile gets its own
    if mosaic is None or (whole := _slice(file, 0, header, [], series)) is None:
        raise NoSlices(
            "is a mosaic of slices, but lacks its maker's private fields, which say where they lie. "
            "Export it again without removing private fields, or convert it with dcm2niix and check left and right."
        )
    size = (whole.size[0] // mosaic.tiling[0], whole.size[1] // mosaic.tiling[1])
    tile = replace(whole, size=size, tiling=mosaic.tiling, repetition=(*whole.repetition, whole.instance[0]))
    return [replace(tile, frame=at, position=_numbers(position, 3)) for at, position in enumerate(mosaic.positions)]


def _why_no_slices(file: Path, header: pydicom.Dataset, series: Series) -> Exception:
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    if kind is None or not ("Modality" in header or "DirectoryRecordSequence" in header):
        return ValueError("the header ends early")
    name = kind.name.removesuffix(" Storage") if kind.name != kind else "private"
    is_slice = bool(re.search("(MR|CT) Image", name))
    has_pixels = any(tag.group == _PIXEL_GROUP for tag in read_dataset(file, pixels=True).keys())  # noqa: SIM118
    if is_slice and not has_pixels:
        return ValueError("the header ends early")
    if has_pixels:
        what = "frames have" if "NumberOfFrames" in header else "picture has"
        return NoSlices(
            f"is a DICOM image ({name}) whose {what} no position, orientation or pixel spacing. "
            "Give the scanner's original series, or convert it with dcm2niix.",
            series.uid if is_slice else None,
        )
    if re.search("Structure Set|Surface Segmentation", name):
        return NoSlices(f"holds outlines ({name}), not voxels. In Slicer, export them as a label map or a DICOM SEG.")
    return NoSlices(f"is a DICOM file without an image ({name}). Give a slice of the scan, or its folder.")


def optional_length(value: Any) -> float:
    """Return a length that a header may lack or garble, in millimetres; then 0."""
    try:
        return abs(float(value)) if abs(float(value)) < 1e9 else 0.0
    except (TypeError, ValueError):
        return 0.0


def _numbers(values: Any, count: int) -> tuple[float, ...]:
    numbers = tuple(float(value) for value in values)
    if len(numbers) != count or not all(abs(number) < 1e9 for number in numbers):
        raise ValueError(f"expected {count} numbers")
    return numbers


def _text(value: object) -> str:
    return "" if value is None else re.sub(r"[\x00-\x1f\x7f]", " ", str(value)).strip()[:64]


def _description(header: pydicom.Dataset) -> str:
    """Operators sometimes type the patient's name or id into the description."""
    description = _text(header.get("SeriesDescription") or header.get("ProtocolName"))
    private = [_text(header.get("PatientID")), *re.split(r"[\^=\s]+", _text(header.get("PatientName")))]
    for word in private:
        if len(word) > 1:
            description = re.sub(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", "*", description, flags=re.IGNORECASE)
    return description
