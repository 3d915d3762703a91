"""NIfTI-1, NIfTI-2 and Analyze. SimpleITK is not used: it refuses a sheared sform, and pads a truncated file."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Literal

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.io import nifti_header, stored
from MultiAtlasSegLib.io.files import check_input_file
from MultiAtlasSegLib.io.formats import image_suffix, pair_file
from MultiAtlasSegLib.io.placement import MILLIMETRE, MM_PER_UNIT, FileGrid, Forms

ByteOrder = Literal["<", ">"]

_AGREEMENT_VOXELS = 0.5  # forms whose corners lie closer than this differ by rounding or a slight shear


def read_nifti(path: Path) -> stored.StoredImage:
    header_path, data_path = _pair(path)
    with stored.open_stream(header_path) as stream:
        content = stream.read(nifti_header.NIFTI2.itemsize)
    header, order = _parse(header_path, content)
    if not 1 <= header["dim"][0] <= 7:
        raise stored.damaged(header_path, f"its header gives {header['dim'][0]} dimensions")
    dtype = _voxel_type(path, int(header["datatype"])).newbyteorder(order)
    shape = stored.checked_shape(path, header["dim"][1 : 1 + header["dim"][0]])
    if header["magic"] in (b"n+1", b"ni1", b"n+2", b"ni2"):
        grid, warnings = _nifti_grid(header_path, header, shape)
    else:
        spm_origin = np.frombuffer(content, order + "i2", 3, nifti_header.SPM_ORIGIN_OFFSET)
        grid, warnings = _analyze_grid(header_path, header, shape, spm_origin)
    if not 0 <= header["vox_offset"] < 2**40:
        raise stored.damaged(header_path, f"its header puts the voxels at byte {header['vox_offset']}")
    offset = max(int(header["vox_offset"]), header.dtype.itemsize + 4 if data_path == header_path else 0)
    with stored.open_stream(data_path) as stream:
        voxels = stored.load_voxels(data_path, stream, offset=offset, shape=shape, dtype=dtype)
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
    header["pixdim"], header["xyzt_units"] = (*forms.pixdim, 1, 1, 1, 1), forms.unit
    header["qform_code"], header["quatern"] = forms.qform_code, forms.quaternion
    header["sform_code"], header["srow"] = forms.sform_code, forms.sform
    return bytes(content)


def _pair(path: Path) -> tuple[Path, Path]:
    suffix = image_suffix(path)
    if suffix.startswith(".nii"):
        return path, path
    wanted = ".img" if suffix.startswith(".hdr") else ".hdr"
    other = pair_file(path, wanted)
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


def _nifti_grid(path: Path, header: np.void, shape: tuple[int, int, int]) -> tuple[Grid, list[str]]:
    """The sform if it is set, else the qform, else a guess."""
    forms = Forms(
        tuple(header["pixdim"][:4].tolist()),
        int(header["qform_code"]),
        tuple(header["quatern"].tolist()),
        int(header["sform_code"]),
        tuple(header["srow"].tolist()),
        int(header["xyzt_units"]) & 7,
    )
    coded = {"sform": (forms.sform_code, forms.sform_matrix()), "qform": (forms.qform_code, forms.qform_matrix())}
    matrices = {name: matrix for name, (code, matrix) in coded.items() if code > 0}
    usable = [matrix for matrix in matrices.values() if stored.is_usable(matrix)]
    warnings = []
    if not matrices:
        usable = [_radiological(forms.pixdim[1:], (np.array(shape) - 1) / 2)]
        warnings.append(stored.sides_are_a_guess(path, "has no orientation in its header (neither qform nor sform)"))
    elif not usable:
        raise stored.damaged(path, f"its {' and '.join(matrices)} give no valid voxel size and orientation")
    elif "sform" in matrices and usable[0] is not matrices["sform"]:
        warnings.append(f"{path} has an invalid sform, so its qform was used. Check its orientation.")
    scale = np.diag([*[MM_PER_UNIT.get(forms.unit, 1.0)] * 3, 1.0])
    grid, *others = (stored.checked_grid(path, shape, scale @ matrix) for matrix in usable)
    if others and not grid.matches(others[0], tolerance_mm=_AGREEMENT_VOXELS * grid.spacing_mm.min()):
        warnings.append(_disagreement(path, grid, others[0]))
    plain = np.allclose(np.abs(forms.pixdim[1:]), grid.spacing_mm, rtol=1e-3) and scale[0, 0] == 1
    return FileGrid(grid, forms, None if plain and not warnings else _as_itk_places(path)), warnings


def _disagreement(path: Path, sform: Grid, qform: Grid) -> str:
    if np.linalg.det(sform.index2world) * np.linalg.det(qform.index2world) < 0:
        how = "one is the mirror image of the other, so check left and right"
    else:
        how = f"they place it up to {np.linalg.norm(sform.corners - qform.corners, axis=1).max():.1f} mm apart"
    return f"{path} has a qform and an sform that disagree: {how}. The sform was used."


def _analyze_grid(
    path: Path, header: np.void, shape: tuple[int, int, int], spm_origin: np.ndarray
) -> tuple[Grid, list[str]]:
    sizes = np.array(shape)
    has_origin = spm_origin.any() and (-sizes < spm_origin).all() and (spm_origin < 2 * sizes).all()
    matrix = _radiological(header["pixdim"][1:4].tolist(), spm_origin - 1.0 if has_origin else (sizes - 1) / 2)
    grid = stored.checked_grid(path, shape, matrix)
    in_itk = _as_itk_places(path)
    warning = stored.sides_are_a_guess(path, "is an Analyze image, which has no reliable orientation")
    return FileGrid(grid, Forms.of(matrix, qform=in_itk, unit=MILLIMETRE), in_itk), [warning]


def _radiological(spacing: tuple[float, ...], origin_index: np.ndarray) -> np.ndarray:
    """Analyze's convention, and the guess of SPM, FSL and nibabel: the axes run to the left, front and top."""
    matrix = np.diag([*(np.abs(spacing) * (-1, 1, 1)), 1.0])
    with np.errstate(invalid="ignore"):
        matrix[:3, 3] = -matrix.diagonal()[:3] * origin_index
    return matrix


def _as_itk_places(path: Path) -> np.ndarray | None:
    from MultiAtlasSegLib.io.itk_formats import itk_placement

    return itk_placement(path, "NiftiImageIO")
