"""NIfTI-1, NIfTI-2 and Analyze. SimpleITK is not used: it refuses a sheared sform, and pads a truncated file."""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.io import nifti_header, stored
from MultiAtlasSegLib.io.files import check_input_file
from MultiAtlasSegLib.io.formats import image_suffix, pair_file, stored_format
from MultiAtlasSegLib.io.nifti_placement import analyze_grid, nifti_grid
from MultiAtlasSegLib.io.placement import FileGrid, Forms

ByteOrder = Literal["<", ">"]

_FORM_CODES = range(1, 6)
_SPACE_UNIT_BITS = 7


def read_nifti(path: Path, *, frame: int | None = None) -> stored.StoredImage:
    """Read a 3D image, or with `frame` one volume of a 4D one, counted from 0."""
    header_path, data_path = _pair(path)
    with stored.open_stream(header_path) as stream:
        content = stream.read(nifti_header.NIFTI2.itemsize)
    header, order = _parse(header_path, content)
    if not 1 <= header["dim"][0] <= 7:
        raise stored.damaged(header_path, f"its header gives {header['dim'][0]} dimensions")
    dtype = _voxel_type(path, int(header["datatype"])).newbyteorder(order)
    stated = header["dim"][1 : 1 + header["dim"][0]].tolist()
    sizes = stated[:3] + [size or 1 for size in stated[3:]]  # some programs write 0 for an unused axis
    if frame is not None and frame >= math.prod(sizes[3:]):
        raise InputError(f"{path} holds {math.prod(sizes[3:])} of the {frame + 1} volumes needed. Check the file.")
    shape = stored.checked_shape(path, sizes if frame is None else sizes[:3])
    if header["magic"] in (b"n+1", b"ni1", b"n+2", b"ni2"):
        grid, warnings = nifti_grid(
            header_path, _forms(header), shape, itk_reads=header.itemsize == nifti_header.NIFTI1.itemsize
        )
    else:
        spm_origin = np.frombuffer(content, order + "i2", 3, nifti_header.SPM_ORIGIN_OFFSET)
        grid, warnings = analyze_grid(header_path, header["pixdim"][1:4].tolist(), spm_origin, shape)
    if not 0 <= header["vox_offset"] < 2**40:
        raise stored.damaged(header_path, f"its header puts the voxels at byte {header['vox_offset']}")
    offset = max(int(header["vox_offset"]), header.dtype.itemsize + 4 if data_path == header_path else 0)
    offset += (frame or 0) * math.prod(shape) * dtype.itemsize
    with stored.open_stream(data_path) as stream:
        voxels = stored.load_voxels(data_path, stream, offset=offset, shape=shape, dtype=dtype)
        if 0 in stated and frame is None:
            stream.seek(offset + 2 * voxels.nbytes - 1)
            if stream.read(1):
                raise InputError(f"{path} is 4D: it holds more volumes than its header says. Extract the one to use.")
    return stored.StoredImage(_scaled(voxels, float(header["scl_slope"]), float(header["scl_inter"])), grid, warnings)


def nifti_header_bytes(grid: Grid, dtype: np.dtype) -> bytes:
    """Return all that comes before the little-endian voxels in a .nii file."""
    forms = grid.forms if isinstance(grid, FileGrid) else Forms.of(grid.index2world)
    content = bytearray(nifti_header.NIFTI1.itemsize + 4)
    header = np.frombuffer(content, nifti_header.NIFTI1.newbyteorder("<"), 1)
    header["sizeof_hdr"], header["vox_offset"], header["magic"] = header.itemsize, len(content), b"n+1"
    header["dim"] = (3, *grid.shape, 1, 1, 1, 1)
    header["datatype"] = next(code for code, name in nifti_header.VOXEL_TYPES.items() if name == dtype.str[1:])
    header["bitpix"], header["scl_slope"] = 8 * dtype.itemsize, 1
    with np.errstate(all="ignore"):  # a form that is not in use may hold anything
        header["pixdim"], header["xyzt_units"] = (*forms.pixdim, 1, 1, 1, 1), forms.unit
        header["qform_code"], header["quatern"] = forms.qform_code, forms.quaternion
        header["sform_code"], header["srow"] = forms.sform_code, forms.sform
    return bytes(content)


def _pair(path: Path) -> tuple[Path, Path]:
    suffix = image_suffix(path)
    if not suffix.startswith((".hdr", ".img")):
        return path, path
    wanted = ".img" if suffix.startswith(".hdr") else ".hdr"
    other = pair_file(path, wanted)
    if other is None and stored_format(path) == "NIfTI":  # whole in one file, despite its name
        return path, path
    if other is None:
        raise InputError(f"{path} is half of an image: its {wanted} file is missing. Put both in one folder.")
    check_input_file(other)
    return (path, other) if wanted == ".img" else (other, path)


def _parse(path: Path, content: bytes) -> tuple[np.void, ByteOrder]:
    orders: tuple[ByteOrder, ...] = ("<", ">")
    for layout in (nifti_header.NIFTI1, nifti_header.NIFTI2):
        for order in orders:
            if content[:4] == np.array(layout.itemsize, order + "i4").tobytes():
                if len(content) < layout.itemsize:
                    raise InputError(f"{path} is truncated inside its header. Copy or download it again.")
                return np.frombuffer(content, layout.newbyteorder(order), 1)[0], order
    raise InputError(f"{path} is not a NIfTI image: it lacks the header. Check the file and its extension.")


def _voxel_type(path: Path, code: int) -> np.dtype:
    if code in nifti_header.OTHER_VOXEL_TYPES:
        raise stored.not_scalar(path, nifti_header.OTHER_VOXEL_TYPES[code])
    if code not in nifti_header.VOXEL_TYPES:
        raise InputError(f"{path} has the unsupported NIfTI voxel type {code}. Save it as integers or as float32.")
    return np.dtype(nifti_header.VOXEL_TYPES[code])


def _scaled(voxels: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    intercept = intercept if math.isfinite(intercept) else 0.0
    if slope == 0 or not math.isfinite(slope) or (slope, intercept) == (1, 0):
        return voxels
    with np.errstate(all="ignore"):
        scaled = np.multiply(voxels, slope, dtype=np.float64)
        scaled += intercept
    return scaled


def _forms(header: np.void) -> Forms:
    qform_code, sform_code = (
        int(header[key]) if header[key] in _FORM_CODES else 0 for key in ("qform_code", "sform_code")
    )
    pixdim, quaternion, sform = (tuple(header[key].tolist()) for key in ("pixdim", "quatern", "srow"))
    return Forms(pixdim[:4], qform_code, quaternion, sform_code, sform, int(header["xyzt_units"]) & _SPACE_UNIT_BITS)
