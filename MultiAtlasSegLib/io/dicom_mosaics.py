"""Mosaics: one DICOM picture whose tiles, row by row, are the slices of a volume. Siemens and UIH write them."""

import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydicom

_MOST_TILES = 4096
_CSA_FIELD = struct.Struct("<64si4s3i")  # name, multiplicity, VR, type, number of items, a constant
_CSA_ITEM = struct.Struct("<4i")  # the second is the value's length


@dataclass(frozen=True)
class Mosaic:
    """`tiling` counts the tiles across and down. `positions` are those of each used tile's first pixel: LPS, in mm."""

    tiling: tuple[int, int]
    positions: np.ndarray


def is_mosaic(header: pydicom.Dataset) -> bool:
    kinds = {str(kind) for kind in np.atleast_1d(header.get("ImageType", ""))}
    return "MOSAIC" in kinds or ("ImagePositionPatient" not in header and (_is_uih(header) or "VFRAME" in kinds))


def read_mosaic(header: pydicom.Dataset) -> Mosaic | None:
    """Return where a mosaic's tiles lie, or None if the maker's private fields that say so are lost."""
    try:
        mosaic = _uih_mosaic(header) if _is_uih(header) else _siemens_mosaic(header)
        across, down = mosaic.tiling
        fits = header.Columns % across == 0 and header.Rows % down == 0
    except (AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError, struct.error):
        return None
    return mosaic if fits else None


def _siemens_mosaic(header: pydicom.Dataset) -> Mosaic:
    """The header places the whole picture as if it were one slice, centred on the first.

    Only the CSA header tells which way the slices run. A guess could mirror the volume.
    """
    fields = _csa_fields(header.private_block(0x0029, "SIEMENS CSA HEADER")[0x10].value)
    (count,) = map(int, fields["NumberOfImagesInMosaic"])
    normal = np.array(fields["SliceNormalVector"], float).reshape(3)
    along_row, down_column = np.array(header.ImageOrientationPatient, float).reshape(2, 3)
    if not 0 < count <= _MOST_TILES or not abs(abs(normal @ np.cross(along_row, down_column)) - 1) < 0.01:
        raise ValueError("the CSA header is not this picture's")
    side = math.ceil(math.sqrt(count))
    height_mm, width_mm = map(float, header.PixelSpacing)
    to_centre = along_row * width_mm * header.Columns / 2 + down_column * height_mm * header.Rows / 2
    first = np.array(header.ImagePositionPatient, float) + to_centre * (1 - 1 / side)
    step = normal * abs(float(header.SpacingBetweenSlices))
    return Mosaic((side, side), first + np.arange(count)[:, None] * step)


def _csa_fields(content: bytes) -> dict[str, list[str]]:
    """Parse Siemens' CSA header, in its second version: named lists of texts."""
    if content[:4] != b"SV10":
        raise ValueError("not a CSA header")
    fields, at = {}, 16
    for _ in range(struct.unpack_from("<I", content, 8)[0]):
        name, _, _, _, item_count, _ = _CSA_FIELD.unpack_from(content, at)
        at += _CSA_FIELD.size
        values = []
        for _ in range(item_count):
            length = max(_CSA_ITEM.unpack_from(content, at)[1], 0)
            at += _CSA_ITEM.size
            values.append(_c_string(content[at : at + length]))
            at += length + -length % 4
        fields[_c_string(name)] = [value for value in values if value]
    return fields


def _c_string(content: bytes) -> str:
    return content.partition(b"\0")[0].decode("latin-1").strip()


def _is_uih(header: pydicom.Dataset) -> bool:
    return _uih_slices(header) is not None


def _uih_slices(header: pydicom.Dataset) -> Any:
    try:
        return header.private_block(0x0065, "Image Private Header")[0x51].value
    except KeyError:
        return None


def _uih_mosaic(header: pydicom.Dataset) -> Mosaic:
    """A private sequence has an item for each tile. The picture has only as many rows of tiles as it needs."""
    items = _uih_slices(header)
    if isinstance(items, bytes):  # with implicit VR, nothing says that it is a sequence
        items = pydicom.values.convert_SQ(items, True, True)
    positions = np.array([item.ImagePositionPatient for item in items], float).reshape(len(items), 3)
    across = math.ceil(math.sqrt(len(items)))
    return Mosaic((across, math.ceil(len(items) / across)), positions)
