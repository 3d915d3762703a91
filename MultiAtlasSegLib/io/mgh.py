"""FreeSurfer's .mgh and .mgz: a big-endian header of 284 bytes, then the voxels."""

import struct
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io import stored

_HEADER = struct.Struct(">7ih15f")
_DATA_OFFSET = 284
_TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}
_CORONAL = (1, 1, 1, -1, 0, 0, 0, 0, -1, 0, 1, 0, 0, 0, 0)  # FreeSurfer's geometry where the header's is not valid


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


def _index2world(shape: tuple[int, int, int], geometry: np.ndarray) -> np.ndarray:
    """The header gives the voxel size, each axis's direction, and the place of the voxel at half the shape."""
    matrix = np.eye(4)
    with np.errstate(invalid="ignore"):
        matrix[:3, :3] = geometry[3:12].reshape(3, 3).T * geometry[:3]
        matrix[:3, 3] = geometry[12:] - matrix[:3, :3] @ (np.array(shape) / 2)
    return matrix
