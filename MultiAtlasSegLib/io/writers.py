"""Writing scans and label maps. The same voxels on the same grid give the same bytes."""

import gzip
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.formats import StrPath, image_suffix
from MultiAtlasSegLib.io.nifti import nifti_header_bytes
from MultiAtlasSegLib.io.nrrd import nrrd_header_bytes

_GZIP_LEVEL = 1
_LABEL_TYPES = ("u1", "<i2", "<i4", "<i8")  # the first three hold any id, and every tool reads them
_SLAB_SLICES = 16


def write_volume(volume: Scan | LabelMap, path: StrPath) -> None:
    """Write a .nii.gz, .nii or .nrrd file atomically. On the very `grid` of a scan that was read, it overlays that."""
    path = Path(path)
    suffix = image_suffix(path)
    if suffix.endswith(".nrrd"):
        write_nrrd(volume, path, {})
        return
    if suffix not in (".nii", ".nii.gz"):
        raise InputError(f"{path} cannot be written: its extension is unsupported. Use .nii.gz, .nii or .nrrd.")
    dtype = _stored_type(volume)
    with (
        atomic_path(path) as partial,
        partial.open("wb") as file,
        _gzipped(file) if suffix == ".nii.gz" else file as stream,
    ):
        stream.write(nifti_header_bytes(volume.grid, dtype))
        _write_voxels(stream, volume.voxels, dtype)


def write_nrrd(volume: Volume, path: StrPath, pairs: Mapping[str, str]) -> None:
    dtype = _stored_type(volume)
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(nrrd_header_bytes(volume.grid, dtype, pairs))
        with _gzipped(file) as stream:
            _write_voxels(stream, volume.voxels, dtype)


def _stored_type(volume: Volume) -> np.dtype:
    if not isinstance(volume, LabelMap):
        return np.dtype("<f4")
    lowest, highest = int(volume.voxels.min()), int(volume.voxels.max())
    return next(
        np.dtype(name) for name in _LABEL_TYPES if np.iinfo(name).min <= lowest and highest <= np.iinfo(name).max
    )


def _gzipped(file: BinaryIO) -> gzip.GzipFile:
    return gzip.GzipFile(filename="", mode="wb", compresslevel=_GZIP_LEVEL, fileobj=file, mtime=0)


def _write_voxels(stream: BinaryIO | gzip.GzipFile, voxels: np.ndarray, dtype: np.dtype) -> None:
    """A slab at a time: the transposition stays in the processor's cache, and no second volume is made."""
    for start in range(0, voxels.shape[2], _SLAB_SLICES):
        slab = voxels[:, :, start : start + _SLAB_SLICES].astype(dtype, order="K")
        stream.write(np.ascontiguousarray(slab.T).data.cast("B"))
