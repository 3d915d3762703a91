"""MetaImage (.mha, .mhd). SimpleITK is not used: from corrupt compressed data it returns wrong voxels silently."""

from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.formats import companion_files
from MultiAtlasSegLib.io.payload import read_payload
from MultiAtlasSegLib.io.placement import LPS_TO_RAS, in_millimetres

_TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2", "MET_INT": "i4", "MET_UINT": "u4",
    "MET_LONG": "i4", "MET_ULONG": "u4", "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip
_MM_PER_UNIT = {"um": 1e-3, "cm": 10.0}
_LONGEST_HEADER_BYTES = 2**20


def read_metaimage(path: Path) -> stored.StoredImage:
    fields, header_bytes = _read_header(path)
    with stored.parsing_header(path, "MetaImage"):
        if int(fields.get("ElementNumberOfChannels", 1)) != 1:
            raise stored.not_scalar(path, "RGB or vector")
        sizes = [int(size) for size in fields["DimSize"].split()[: int(fields["NDims"])]]
        shape = stored.checked_shape(path, sizes)
        grid = stored.checked_grid(path, shape, _index2world(fields, len(sizes)))
        order = ">" if _is_true(fields.get("BinaryDataByteOrderMSB") or fields.get("ElementByteOrderMSB", "")) else "<"
        encoding = "deflate" if _is_true(fields.get("CompressedData", "")) else "raw"
        attached = fields["ElementDataFile"].upper() == "LOCAL"
        skipped = int(fields.get("HeaderSize", 0))
        voxels = read_payload(
            path,
            [path] if attached else companion_files(path),
            shape=shape,
            dtype=np.dtype(order + _TYPES[fields["ElementType"]]),
            encoding=encoding if _is_true(fields.get("BinaryData", "True")) else "text",
            offset=skipped if skipped > 0 else header_bytes if attached else 0,
            skip_bytes=min(skipped, 0),
        )
    oriented = any(key in fields for key in ("TransformMatrix", "Orientation", "Rotation"))
    warnings = [] if oriented else [stored.sides_are_a_guess(path, "has no orientation in its header")]
    mm_per_unit = _MM_PER_UNIT.get(fields.get("DistanceUnits", ""), 1.0)
    return stored.StoredImage(voxels, in_millimetres(grid, [mm_per_unit] * 3), warnings)


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    fields = {}
    with reading(path), path.open("rb") as file:
        while file.tell() < _LONGEST_HEADER_BYTES and (line := file.readline(_LONGEST_HEADER_BYTES)):
            key, _, value = line.decode("latin-1").partition("=")
            fields[key.strip()] = value.strip()
            if "ElementDataFile" in fields:  # always the last
                return fields, file.tell()
    raise InputError(f"{path} is not a MetaImage: it lacks a whole header. Check the file and its extension.")


def _index2world(fields: dict[str, str], dimensions: int) -> np.ndarray:
    def numbers(keys: tuple[str, ...], default: np.ndarray) -> np.ndarray:
        text = next((fields[key] for key in keys if key in fields), None)
        return default if text is None else np.array(text.split()[: default.size], float).reshape(default.shape)

    if dimensions > 10:
        raise ValueError(f"{dimensions} dimensions")
    directions = numbers(("TransformMatrix", "Orientation", "Rotation"), np.eye(dimensions))  # an axis a row
    spacing = numbers(("ElementSpacing", "ElementSize"), np.ones(dimensions))
    index2lps = np.eye(4)
    with np.errstate(all="ignore"):
        index2lps[:3, :3] = directions[:3, :3].T * spacing[:3]
        index2lps[:3, 3] = numbers(("Origin", "Offset", "Position"), np.zeros(dimensions))[:3]
        return np.asarray(LPS_TO_RAS @ index2lps)


def _is_true(text: str) -> bool:
    return text[:1] in ("T", "t", "1")
