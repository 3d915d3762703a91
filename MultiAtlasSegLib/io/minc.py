"""MINC1, which is netCDF, through SciPy; MINC2, which is HDF5, through SimpleITK. Either may be gzipped.

MINC's world is RAS. ITK 5 passes its coordinates on as if they were LPS, which turns a head by 180 degrees.
"""

import functools
import io
import mmap
import re
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io import limits, stored
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import first_bytes
from MultiAtlasSegLib.io.placement import LPS_TO_RAS, FileGrid, Forms

_AXES = ("xspace", "yspace", "zspace")
_MM_PER_UNIT = {"um": 1e-3, "cm": 10.0, "m": 1e3}
_MOST_BYTES = 9 * limits.MAX_VOXELS
_MOST_ROUNDING = 0.45  # beyond it, interpolated labels would pass
# HDF5 stores an attribute's value, unpacked, a few fields after its name. ITK does not read this one.
_IRREGULAR_AXIS = re.compile(rb"\0spacing\0.{8,48}?irregular", re.DOTALL)


def read_minc(path: Path) -> stored.StoredImage:
    start = first_bytes(path)
    if not start.startswith((b"CDF", b"\x89HDF")):
        raise InputError(f"{path} is not a MINC image: it lacks the header. Check the file and its extension.")
    voxels, index2world = _read_minc1(path) if start.startswith(b"CDF") else _read_minc2(path)
    grid = stored.checked_grid(path, voxels.shape, index2world)
    grid = FileGrid(grid, Forms.of(index2world), index2itk=LPS_TO_RAS @ index2world)
    return stored.StoredImage(voxels, grid, rounding=_rounding(voxels))


def _rounding(voxels: np.ndarray) -> float:
    """MINC's tools stretch each slice's values over the whole voxel type, so ids come back up to half a step off.

    ITK does not give the step. It is at worst that of the smallest type that tells the ids apart.
    """
    highest = float(voxels.max())
    return min(0.51 * highest / (0xFF if highest <= 0xFF else 0xFFFF), _MOST_ROUNDING) if highest > 0 else 0.0


def _read_minc1(path: Path) -> tuple[np.ndarray, np.ndarray]:
    from scipy.io import netcdf_file

    content = io.BytesIO()
    _unpack(path, content)
    content.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            variables = netcdf_file(content, mmap=False).variables
            if "image" not in variables:
                raise InputError(f"{path} is a netCDF file, but no MINC image. Convert it to NIfTI.")
            image = variables["image"]
            sizes = dict(zip(image.dimensions, image.shape, strict=True))
            if sizes.get("vector_dimension", 1) > 1:
                raise stored.not_scalar(path, "RGB or vector")
            others = [name for name in sizes if name not in _AXES]
            shape = stored.checked_shape(path, [sizes.get(name, 1) for name in (*_AXES, *others)])
            voxels = _real_values(variables).transpose([image.dimensions.index(name) for name in (*_AXES, *others)])
            return voxels.reshape(shape), _minc1_matrix(path, variables)
    except InputError:
        raise
    except Exception:  # SciPy raises errors of every kind on a damaged file
        raise stored.damaged(path, "it is truncated, or its MINC header cannot be read") from None


def _real_values(variables: dict[str, Any]) -> np.ndarray:
    """Integers span their valid range. That stands for image-min to image-max, which may differ from slice to slice."""
    image = variables["image"]
    if image.data.dtype.kind == "f":
        return np.asarray(image.data.astype(image.data.dtype.newbyteorder("=")))
    size = image.data.dtype.itemsize
    signed = _text(image, "signtype", "signed" if size > 1 else "unsigned").startswith("signed")
    values = image.data.view(f">{'i' if signed else 'u'}{size}")
    whole = np.iinfo(values.dtype)
    ends = (getattr(image, "valid_min", whole.min), getattr(image, "valid_max", whole.max))
    lowest, highest = sorted(map(float, getattr(image, "valid_range", ends)))

    def per_slice(name: str, default: float) -> np.ndarray:
        if name not in variables:
            return np.array(default)
        limit = variables[name]
        if tuple(name for name in image.dimensions if name in limit.dimensions) != limit.dimensions:
            raise ValueError("the scaling has other axes than the image")
        shape = [
            size if name in limit.dimensions else 1 for name, size in zip(image.dimensions, image.shape, strict=True)
        ]
        return np.array(limit.data, float).reshape(shape)

    real_lowest, real_highest = per_slice("image-min", 0.0), per_slice("image-max", 1.0)
    real = values - lowest
    real *= (real_highest - real_lowest) / (highest - lowest or 1)
    real += real_lowest
    return np.asarray(real)


def _minc1_matrix(path: Path, variables: dict[str, Any]) -> np.ndarray:
    """Each axis has a direction, and a start and a step along it."""
    matrix = np.diag([0.0, 0.0, 0.0, 1.0])
    for index, name in enumerate(_AXES):
        axis = variables.get(name)
        if _text(axis, "spacing", "").startswith("irregular") and axis is not None and axis.data.size > 2:
            steps = np.diff(axis.data)
            if np.ptp(steps) > 0.01 * np.abs(steps).min():
                raise _irregular(path)
        direction = np.array(getattr(axis, "direction_cosines", np.eye(3)[index]), float).reshape(3)
        direction *= _MM_PER_UNIT.get(_text(axis, "units", "mm"), 1.0) / np.linalg.norm(direction)
        matrix[:3, index] = direction * float(getattr(axis, "step", 1))
        matrix[:3, 3] += direction * float(getattr(axis, "start", 0))
    return matrix


def _irregular(path: Path) -> InputError:
    return InputError(f"{path} has an axis that is unevenly spaced. Resample it with mincresample.")


def _text(variable: object, name: str, default: str) -> str:
    value = getattr(variable, name, None)
    return value.decode("latin-1").strip() if isinstance(value, bytes) else default


def _read_minc2(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """ITK is given a copy, since it opens neither a gzipped file nor every name."""
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    if "MINCImageIO" not in reader.GetRegisteredImageIOs() or (itk2world := _itk_to_world()) is None:
        raise InputError(f"{path} is MINC2, which this build of SimpleITK cannot read. Convert it with mnc2nii.")
    with tempfile.TemporaryDirectory(prefix="multiatlasseg-") as folder:
        copy = Path(folder, "image.mnc")
        with writing(copy), copy.open("wb") as file:
            _unpack(path, file)
        with copy.open("rb") as written, mmap.mmap(written.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if _IRREGULAR_AXIS.search(content):
                raise _irregular(path)
        reader.SetImageIO("MINCImageIO")
        reader.SetFileName(str(copy))
        try:
            reader.ReadImageInformation()
            if (components := reader.GetNumberOfComponents()) > 1:  # ITK makes a vector of the time axis too
                raise InputError(
                    f"{path} is 4D or in colour: it holds {components:,} values a voxel. "
                    "Extract the one 3D greyscale volume to use."
                )
            shape = stored.checked_shape(path, reader.GetSize())
            image = reader.Execute()
        except (RuntimeError, UnicodeDecodeError):  # the second if ITK's message quotes damaged text
            raise stored.damaged(path, "it is truncated or corrupt, or is an HDF5 file without a MINC image") from None
    count = image.GetDimension()
    matrix = np.eye(4)
    matrix[:3, :3] = (np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing())[:3, :3]
    matrix[:3, 3] = image.GetOrigin()[:3]
    return sitk.GetArrayFromImage(image).T.reshape(shape), itk2world @ matrix


@functools.cache
def _itk_to_world() -> np.ndarray | None:
    """Find out whether this ITK converts MINC's coordinates to LPS, which is an option when it is built.

    It writes as it reads, so the test is whether a direction that it was given stands in the file with its signs.
    """
    import SimpleITK as sitk

    image = sitk.Image(2, 2, 2, sitk.sitkUInt8)
    image.SetDirection((0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1))
    with tempfile.TemporaryDirectory(prefix="multiatlasseg-") as folder:
        path = Path(folder, "probe.mnc")
        try:
            sitk.WriteImage(image, str(path), imageIO="MINCImageIO")
        except RuntimeError:
            return None
        content = path.read_bytes()
    kept, turned = (struct.pack("=2d", sign * 0.6, sign * 0.8) in content for sign in (1, -1))
    return None if kept == turned else np.eye(4) if kept else LPS_TO_RAS


def _unpack(path: Path, target: io.BufferedIOBase) -> None:
    with stored.open_stream(path) as stream:
        while chunk := stream.read(stored.CHUNK_BYTES):
            target.write(chunk)
            if target.tell() > _MOST_BYTES:
                raise InputError(f"{path} holds more than the limit of {limits.MAX_VOXELS:,} voxels. Crop it.")
