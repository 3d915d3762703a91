"""Images of nibabel and SimpleITK, taken in as if they had been read from their files. Neither package is imported."""

import os
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.label_maps import whole_labels
from MultiAtlasSegLib.io.nifti_placement import nifti_grid
from MultiAtlasSegLib.io.placement import LPS_TO_RAS, Forms


class NibabelImage(Protocol):
    @property
    def affine(self) -> Any: ...
    @property
    def dataobj(self) -> Any: ...


class ItkImage(Protocol):
    def GetDirection(self) -> Any: ...


ImageLike = StrPath | Volume | NibabelImage | ItkImage


def path_or_scan(given: ImageLike, role: str, progress: Progress | None = None) -> StrPath | Scan:
    """Return a path as it is, and any image in memory as a `Scan`. `role` is what messages call it."""
    if isinstance(given, str | os.PathLike | Scan):
        return given
    with np.errstate(over="ignore"):
        return Scan(*_voxels_and_grid(given, role, progress))


def path_or_labels(given: ImageLike, role: str, progress: Progress | None = None) -> StrPath | LabelMap:
    """Return a path as it is, and any image in memory as a `LabelMap`. `role` is what messages call it."""
    if isinstance(given, str | os.PathLike | LabelMap):
        return given
    voxels, grid = _voxels_and_grid(given, role, progress)
    return LabelMap(whole_labels(voxels.view(np.uint8) if voxels.dtype == bool else voxels, source=role), grid)


def _voxels_and_grid(image: Any, role: str, progress: Progress | None) -> tuple[np.ndarray, Grid]:
    source, warnings = Path(role), list[str]()
    if isinstance(image, Volume):
        return image.voxels, image.grid
    if hasattr(image, "GetDirection"):
        voxels, grid = _from_itk(image, source)
    elif hasattr(image, "dataobj") and hasattr(image, "affine"):
        voxels, grid, warnings = _from_nibabel(image, source)
    else:
        raise InputError(
            f"{role} must be a path, a nibabel image or a SimpleITK image; received {type(image).__name__}. "
            "An array has no place in the world: wrap it, as in nibabel.Nifti1Image(array, affine)."
        )
    if voxels.dtype.kind not in "biuf":
        raise stored.not_scalar(source, "complex" if voxels.dtype.kind == "c" else "colour")
    stored.check_extent(source, grid)
    for text in warnings:
        warn(progress, text)
    return voxels.astype(voxels.dtype.newbyteorder("=")), grid  # a copy, since its owner may go on changing it


def _from_itk(image: Any, source: Path) -> tuple[np.ndarray, Grid]:
    import SimpleITK as sitk

    if image.GetNumberOfComponentsPerPixel() > 1:
        raise stored.not_scalar(source, "vector")
    shape, count = stored.checked_shape(source, image.GetSize()), image.GetDimension()
    index2lps = np.eye(4)
    index2lps[:3, :3] = (np.reshape(image.GetDirection(), (count, count)) * image.GetSpacing())[:3, :3]
    index2lps[:3, 3] = image.GetOrigin()[:3]
    return sitk.GetArrayViewFromImage(image).T.reshape(shape), stored.checked_grid(
        source, shape, LPS_TO_RAS @ index2lps
    )


def _from_nibabel(image: Any, source: Path) -> tuple[np.ndarray, Grid, list[str]]:
    """A NIfTI header goes through the file reader's rules, which know its units and its two forms."""
    shape, header = stored.checked_shape(source, image.shape), image.header
    if image.affine is None:
        raise InputError(f"{source} has no affine, so its voxel size and orientation are unknown. Give it one.")
    try:
        voxels = np.asarray(image.dataobj).reshape(shape)
    except (OSError, EOFError) as error:
        raise InputError(f"{source} cannot be read from its file: {error}. Load it again.") from None
    if not hasattr(header, "get_sform"):
        return voxels, stored.checked_grid(source, shape, np.array(image.affine, np.float64)), []
    unit = int(header["xyzt_units"]) & 7
    if np.allclose(header.get_best_affine(), image.affine):
        quaternion = [header[key].item() for key in ("quatern_b", "quatern_c", "quatern_d")]
        quaternion += [header[f"qoffset_{axis}"].item() for axis in "xyz"]
        sform = tuple(value for axis in "xyz" for value in header[f"srow_{axis}"].tolist())
        codes = int(header["qform_code"]), int(header["sform_code"])
        forms = Forms(tuple(header["pixdim"][:4].tolist()), codes[0], tuple(quaternion), codes[1], sform, unit)
    else:
        forms = Forms.of(stored.checked_grid(source, shape, image.affine).index2world, unit=unit)
    return voxels, *nifti_grid(source, forms, shape, itk_reads=False)
