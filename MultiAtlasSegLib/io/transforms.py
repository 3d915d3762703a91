"""Writing transforms as ITK files, which Slicer, ANTs and SimpleITK load.

ITK stores a transform in LPS, in the direction that resampling needs: from the reference image's points to the moving
image's. That is the direction of `scan_to_atlas`, so in Slicer the file, put on the atlas, moves it onto the scan.
"""

import threading
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import OutputError
from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.itk import RAS_TO_LPS, field_to_itk
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform, mix_components
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.placement import viewer_matrix

_FADE_SLOPE = 0.75  # mm of displacement per mm; below 1, the fade does not fold
_MOST_FADE_CELLS = 16
_HDF5 = threading.Lock()  # ITK's HDF5 library is not safe for threads


def write_transform(
    transform: Transform, path: StrPath, *, reference: Grid | None = None, moving: Grid | None = None
) -> None:
    """Write a map from a reference image's points to a moving image's, atomically: .h5, or .tfm if it is affine.

    Give the grids of the images as they were read: where ITK places a file elsewhere than this library does, the
    transform is written for ITK's placement.
    """
    path = Path(path)
    if path.suffix != ".h5" and (path.suffix != ".tfm" or transform.displacement is not None):
        raise ValueError(f"expected a .h5 file, or a .tfm file for an affine transform; received {path.name}")
    stored = _to_itk(_between_viewers(transform, _viewer2world(reference), _viewer2world(moving)))
    with atomic_path(path) as partial, _HDF5:
        partial.touch()  # lets the system, not ITK, say why a file cannot be made
        try:
            sitk.WriteTransform(stored, str(partial))
            whole = sitk.ReadTransform(str(partial)).GetNumberOfParameters() == stored.GetNumberOfParameters()
        except RuntimeError:
            whole = False
        if not whole:  # ITK does not report every failed write
            raise OutputError(f"{path} cannot be written. Check that the disk has room, or choose another place.")


def _viewer2world(grid: Grid | None) -> np.ndarray:
    return np.eye(4) if grid is None else np.asarray(grid.index2world @ np.linalg.inv(viewer_matrix(grid)))


def _between_viewers(transform: Transform, reference2world: np.ndarray, moving2world: np.ndarray) -> Transform:
    field = transform.displacement
    if field is not None:
        back = np.linalg.inv(reference2world)
        grid = Grid(field.grid.shape, back @ field.grid.index2world)
        field = DisplacementField(mix_components(back, field.vectors_mm), grid)
    return Transform(np.linalg.inv(moving2world) @ transform.affine @ reference2world, field)


def _to_itk(transform: Transform) -> sitk.Transform:
    lps = RAS_TO_LPS @ transform.affine @ RAS_TO_LPS
    affine = sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())
    if transform.displacement is None:
        return affine
    field = sitk.DisplacementFieldTransform(field_to_itk(_faded(transform.displacement)))
    return sitk.CompositeTransform([affine, field])  # the last is applied first


def _faded(field: DisplacementField) -> DisplacementField:
    """Let a field fall to 0 beyond its grid. There ITK takes it as 0 and Slicer as constant, and now both agree."""
    vectors = np.pad(field.vectors_mm, [(0, 0), *[(1, 1)] * 3], mode="edge")
    widths = np.ones((3, 2), int)
    for axis, spacing_mm in enumerate(field.grid.spacing_mm):
        for side, face in enumerate((0, -1)):
            longest_mm = np.linalg.norm(vectors.take(face, axis + 1), axis=0).max()
            widths[axis, side] = np.clip(np.ceil(longest_mm / (_FADE_SLOPE * spacing_mm)), 1, _MOST_FADE_CELLS)
    grid = field.grid.cropped(make_box(-1 - widths[:, 0], field.grid.shape + widths[:, 1] + 1))
    return DisplacementField(np.pad(vectors, [(0, 0), *widths.tolist()], mode="linear_ramp"), grid)
