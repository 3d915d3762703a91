"""FreeSurfer's .mgh and .mgz: a big-endian header of 284 bytes, then the voxels."""

import io
import struct
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.limits import MAX_TEXT_BYTES

_HEADER = struct.Struct(">7ih15f")
_DATA_OFFSET = 284
_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_CORONAL = (1, 1, 1, -1, 0, 0, 0, 0, -1, 0, 1, 0, 0, 0, 0)  # FreeSurfer's geometry where the header's is not valid
_SCAN_PARAMETER_BYTES = 20  # between the voxels and the tags
_COLOR_TABLE_TAG, _OLD_TRANSFORM_TAG, _COLOR_TABLE_VERSION = 1, 30, -2


def read_mgh(path: Path) -> stored.StoredImage:
    with stored.open_stream(path) as stream:
        header = stream.read(_DATA_OFFSET)
        # FreeSurfer keeps an intent code in the bytes above the version.
        if len(header) < _DATA_OFFSET or header[0] != 0 or header[3] != 1:
            raise InputError(f"{path} is not an MGH image: it lacks the header. Check the file and its extension.")
        _, x, y, z, frames, kind, _, has_geometry, *geometry = _HEADER.unpack_from(header)
        if kind not in _TYPES:
            raise InputError(f"{path} has the unknown MGH voxel type {kind}. Convert it with 'mri_convert -odt float'.")
        shape = stored.checked_shape(path, (x, y, z, frames))
        grid = stored.checked_grid(
            path, shape, _index2world(shape, np.array(geometry if has_geometry > 0 else _CORONAL))
        )
        voxels = stored.load_voxels(path, stream, offset=_DATA_OFFSET, shape=shape, dtype=np.dtype(_TYPES[kind]))
    warnings = [] if has_geometry > 0 else [stored.sides_are_a_guess(path, "has no orientation in its header")]
    return stored.StoredImage(voxels, grid, warnings)


def read_mgh_labels(path: Path) -> list[Label]:
    """Return the colour table that FreeSurfer puts after a segmentation's voxels; none if it has none that is whole."""
    with stored.open_stream(path) as stream:
        try:
            _, x, y, z, frames, kind, *_ = _HEADER.unpack(stream.read(_HEADER.size))
            stream.seek(_DATA_OFFSET + x * y * z * frames * np.dtype(_TYPES[kind]).itemsize + _SCAN_PARAMETER_BYTES)
            return _color_table(io.BytesIO(stream.read(MAX_TEXT_BYTES)))
        except (struct.error, KeyError, ValueError, OverflowError):
            return []


def _color_table(tags: io.BytesIO) -> list[Label]:
    def number(code: str = "I") -> int:
        return int(struct.unpack(">" + code, tags.read(struct.calcsize(">" + code)))[0])

    while (tag := number()) != _COLOR_TABLE_TAG:
        tags.read(number("I" if tag == _OLD_TRANSFORM_TAG else "Q"))
    if number("i") != _COLOR_TABLE_VERSION:
        return []
    number()  # the largest id
    tags.read(number())  # the name of the table's file
    labels = {}
    for _ in range(number()):
        label_id, name = number(), " ".join(tags.read(number()).partition(b"\0")[0].decode().split())
        red, green, blue, _ = bytes([number(), number(), number(), number()])
        labels[label_id] = Label(label_id, name, (red, green, blue))
    return list(labels.values())


def _index2world(shape: tuple[int, int, int], geometry: np.ndarray) -> np.ndarray:
    """The header gives the voxel size, each axis's direction, and the place of the voxel at half the shape."""
    matrix = np.eye(4)
    with np.errstate(invalid="ignore"):
        matrix[:3, :3] = geometry[3:12].reshape(3, 3).T * geometry[:3]
        matrix[:3, 3] = geometry[12:] - matrix[:3, :3] @ (np.array(shape) / 2)
    return matrix
