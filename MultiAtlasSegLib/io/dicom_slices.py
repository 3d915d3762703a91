"""What DICOM headers say of each slice, whether a file holds one or is enhanced multi-frame (PS3.3 C.7.6.2, C.7.6.16).

Nothing that identifies the patient leaves this module.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from MultiAtlasSegLib.io.limits import MAX_DICOM_FILES

_COMPONENTS = {"P": "phase", "PHASE": "phase", "R": "real", "REAL": "real", "I": "imaginary", "IMAGINARY": "imaginary"}
_COMPONENTS |= {"W": "water", "WATER": "water", "F": "fat", "FAT": "fat"}


@dataclass(frozen=True)
class Series:
    uid: str
    number: str
    description: str


@dataclass(frozen=True)
class Slice:
    """Positions and directions are DICOM's: LPS, in millimetres."""

    file: Path
    frame: int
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


def read_slices(file: Path) -> list[Slice]:
    """Return a file's slices: none for a report, an index or a screenshot. A damaged file raises any error."""
    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    if "Rows" not in header or ("ImagePositionPatient" in header and not header.get("PixelSpacing")):
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        is_described = "Modality" in header or "DirectoryRecordSequence" in header
        if kind is None or not is_described or re.search("(MR|CT) Image", kind.name):
            raise ValueError("the header ends early")
        return []
    series = Series(str(header.get("SeriesInstanceUID", "")), _text(header.get("SeriesNumber")), _description(header))
    shared = list(header.get("SharedFunctionalGroupsSequence") or [])
    frames = [[own, *shared] for own in header.get("PerFrameFunctionalGroupsSequence") or []] or [shared]
    if len(frames) > MAX_DICOM_FILES or (len(frames) > 1 and len(frames) != int(header.NumberOfFrames)):
        raise ValueError("the frames are miscounted")
    slices = (_slice(file, frame, header, groups, series) for frame, groups in enumerate(frames))
    return [found for found in slices if found is not None]


def _slice(
    file: Path, frame: int, header: pydicom.Dataset, groups: Sequence[pydicom.Dataset], series: Series
) -> Slice | None:
    def value(macro: str, keyword: str, default: Any = None) -> Any:
        places = [item for group in groups for item in (group.get(macro + "Sequence") or [])[:1]] + [header]
        return next((found for place in places if (found := place.get(keyword)) not in (None, "")), default)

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
    )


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
