"""Where a NIfTI or Analyze image lies: by its sform if that is set, else by its qform, else by a guess."""

import re
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.formats import pair_file
from MultiAtlasSegLib.io.placement import LPS_TO_RAS, MM_PER_UNIT, FileGrid, Forms

Shape = tuple[int, int, int]

_AGREEMENT_VOXELS = 0.5  # forms whose corners lie closer than this differ only by rounding
_IDENTICAL_MM = 1e-3
_ITK_WARNINGS = threading.Lock()


def nifti_grid(path: Path, forms: Forms, shape: Shape, *, itk_reads: bool) -> tuple[Grid, list[str]]:
    """Return the grid of a NIfTI file, and the warnings that its forms call for."""
    mm_per_unit = MM_PER_UNIT.get(forms.unit, 1.0)
    sform, qform = (
        Grid(shape, _scaled(matrix, mm_per_unit)) if code and stored.is_usable(matrix) else None
        for code, matrix in ((forms.sform_code, forms.sform_matrix()), (forms.qform_code, forms.qform_matrix()))
    )
    grid, warnings = sform or qform, []
    if grid is None:
        if forms.sform_code or forms.qform_code:
            raise stored.damaged(path, "neither its sform nor its qform gives a valid voxel size and orientation")
        guess = _radiological(forms.pixdim[1:], (np.array(shape) - 1) / 2)
        grid = stored.checked_grid(path, shape, _scaled(guess, mm_per_unit))
        warnings.append(stored.sides_are_a_guess(path, "has no orientation in its header (neither qform nor sform)"))
    elif forms.sform_code and sform is None:
        warnings.append(f"{path} has an invalid sform, so its qform was used. Check its orientation.")

    rigid_forms = Forms.of(_scaled(grid.index2world, 1 / mm_per_unit), unit=forms.unit)
    rigid = Grid(shape, _scaled(rigid_forms.qform_matrix(), mm_per_unit))
    tolerance_mm = _AGREEMENT_VOXELS * grid.spacing_mm.min()
    if qform and not any(qform.matches(other, tolerance_mm=tolerance_mm) for other in (grid, rigid)):
        warnings.append(_disagreement(path, grid, qform))

    same_spacing = np.allclose(forms.pixdim[1:], grid.spacing_mm, rtol=1e-6, atol=0)
    same_forms = all(grid.matches(other, tolerance_mm=_IDENTICAL_MM) for other in (rigid, qform or grid))
    if same_spacing and same_forms and not warnings:
        return FileGrid(grid, forms), warnings
    in_itk = _as_itk_places(path) if itk_reads else None
    if in_itk is None and sform and not qform:  # ITK opens a sheared image only if it has a qform
        forms = replace(rigid_forms, sform_code=forms.sform_code, sform=forms.sform)
    return FileGrid(grid, forms, in_itk), warnings


def analyze_grid(path: Path, spacing: Sequence[float], spm_origin: np.ndarray, shape: Shape) -> tuple[Grid, list[str]]:
    """Return the grid that SPM and nibabel give an Analyze image, and the warning that it is a guess."""
    sizes = np.array(shape)
    has_origin = spm_origin.any() and (-sizes < spm_origin).all() and (spm_origin < 2 * sizes).all()
    if sidecar := pair_file(path, ".mat"):
        matrix = _spm_matrix(sidecar)
    else:
        matrix = _radiological(spacing, spm_origin - 1.0 if has_origin else (sizes - 1) / 2)
    grid = stored.checked_grid(path, shape, matrix)
    in_itk = _as_itk_places(path)
    warning = stored.sides_are_a_guess(path, "is an Analyze image, which has no reliable orientation")
    return FileGrid(grid, Forms.of(matrix, qform=in_itk), in_itk), [warning]


def _scaled(matrix: np.ndarray, factor: float) -> np.ndarray:
    return matrix * np.array([factor, factor, factor, 1])[:, None]


def _disagreement(path: Path, sform: Grid, qform: Grid) -> str:
    if np.linalg.det(sform.index2world) * np.linalg.det(qform.index2world) < 0:
        how = "one is the mirror image of the other, so check left and right"
    else:
        how = f"they place it up to {np.linalg.norm(sform.corners - qform.corners, axis=1).max():.1f} mm apart"
    return f"{path} has a qform and an sform that disagree: {how}. The sform was used."


def _radiological(spacing: Sequence[float], origin_index: np.ndarray) -> np.ndarray:
    """Analyze's convention, and the guess of SPM, FSL and nibabel: the axes run to the left, front and top."""
    matrix = np.diag([*(np.abs(spacing) * (-1, 1, 1)), 1.0])
    with np.errstate(all="ignore"):
        matrix[:3, 3] = -matrix.diagonal()[:3] * origin_index
    return matrix


def _spm_matrix(path: Path) -> np.ndarray:
    """SPM counts voxels from 1. Its older variable, M, lacks the flip to the radiological convention."""
    from scipy.io import loadmat

    try:
        content = loadmat(path, variable_names=("mat", "M"))
        from_one = content["mat"] if "mat" in content else np.diag([-1, 1, 1, 1]) @ content["M"]
        matrix = np.eye(4)
        matrix[:3] = np.reshape(from_one, (4, 4))[:3]
    except Exception:  # loadmat raises errors of every kind on a damaged file
        raise stored.damaged(path, "it holds no SPM matrix for the image beside it") from None
    matrix[:3, 3] += matrix[:3, :3].sum(axis=1)
    return matrix


def _as_itk_places(path: Path) -> np.ndarray | None:
    """Ask ITK where it puts a file, since its choice between the forms has changed from release to release."""
    import SimpleITK as sitk

    if re.search("[\ud800-\udfff]", str(path)):  # bytes that are not UTF-8 would abort SimpleITK
        return None
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NiftiImageIO")
    reader.SetFileName(str(path))
    with _ITK_WARNINGS:
        shown = sitk.ProcessObject.GetGlobalWarningDisplay()
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            reader.ReadImageInformation()
        except RuntimeError:
            return None
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shown)
    count = reader.GetDimension()
    index2lps = np.eye(4)
    index2lps[:3, :3] = (np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing())[:3, :3]
    index2lps[:3, 3] = reader.GetOrigin()[:3]
    return LPS_TO_RAS @ index2lps if stored.is_usable(index2lps) else None
