"""The form in which scans and atlases are compared: cropped, at the library's resolution, with intensities 0 to 1.

Scans that differ only in how they are stored come out of here alike.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.standard import CONTENT_MARGIN_VOXELS
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.imaging.foreground import content_box
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_labels
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.channels import normalized_subject

_SPACING_TOLERANCE = 1.2  # a voxel size within this factor of the library's is kept, which spares an interpolation
_SIZE_TOLERANCE = 1.1
_MOST_ANISOTROPY = 4
_LEAST_THICKNESS_VOXELS, _MOST_MAGNIFICATION, _MOST_MAGNIFIED_VOXELS = 3.5, 2.0, 500_000


def standard_subject(subject: Subject, library: AtlasLibrary, backend: Backend) -> Subject:
    """Return a subject on its own axes at about the library's voxel size, as `standard_atlas` returns an atlas."""
    subject = replace(normalized_subject(subject.canonical()), is_prepared=True)
    own_mm, wanted_mm = subject.scan.grid.spacing_mm, working_spacing_mm(subject.scan.grid, library, subject.size_mm)
    if subject.region:
        wanted_mm /= _magnification(subject, wanted_mm, library, backend)
    spacing_mm = np.where(np.abs(np.log(own_mm / wanted_mm)) <= np.log(_SPACING_TOLERANCE), own_mm, wanted_mm)
    margin = np.ceil(CONTENT_MARGIN_VOXELS * spacing_mm / own_mm - 1e-3).astype(int)
    subject = subject.cropped(content_box(subject.scan.voxels, margin=margin))
    if np.array_equal(spacing_mm, own_mm):
        return subject
    grid = subject.scan.grid.with_spacing(spacing_mm)
    return subject.mapped(
        partial(resample_scan, grid=grid, backend=backend), partial(warp_labels, grid=grid, backend=backend)
    )


def working_spacing_mm(grid: Grid, library: AtlasLibrary, size_mm: float | None = None) -> np.ndarray:
    """Return the atlases' typical voxel size along each axis of a scan's grid, for anatomy of that size.

    Thick slices are matched with the scan's own, whichever way either lie.
    """
    spacings_mm = np.median([np.sort(library.summary(name).spacing_mm) for name in library.ids], axis=0)
    sizes_mm = [extent.size_mm for extent in library.extents().values()]
    if size_mm is not None:
        nearest_mm = np.clip(size_mm, min(sizes_mm), max(sizes_mm))
        if abs(np.log(size_mm / nearest_mm)) > np.log(_SIZE_TOLERANCE):  # give it as many voxels as atlases like it
            alike_mm = [each for each in sizes_mm if abs(np.log(each / nearest_mm)) <= np.log(_SIZE_TOLERANCE)]
            spacings_mm *= size_mm / np.median(alike_mm)
    fine_mm, thick_mm = spacings_mm[1], spacings_mm[2]
    if grid.slice_normal is None:
        return np.full(3, np.clip(grid.spacing_mm.min(), fine_mm, np.cbrt(fine_mm**2 * thick_mm)))
    # Windows and patches are cubes of voxels, so their reach in the plane must be fit to stand beside a slice's.
    wanted_mm = np.full(3, max(fine_mm, min(thick_mm, grid.spacing_mm.max()) / _MOST_ANISOTROPY))
    wanted_mm[grid.spacing_mm.argmax()] = np.clip(grid.spacing_mm.max(), fine_mm, thick_mm)
    return wanted_mm


def structure_thickness_mm(subject: Subject, library: AtlasLibrary, backend: Backend) -> float:
    """Return how thick a typical structure is in a subject."""
    typical_mm = float(np.median([extent.size_mm for extent in library.extents().values()]))
    return library.anatomy(backend).thickness_mm / subject.scale_to(typical_mm)


def _magnification(subject: Subject, spacing_mm: np.ndarray, library: AtlasLibrary, backend: Backend) -> float:
    """Return how much finer a small region's voxels should be, so that its structures are not lost in a patch."""
    grid, voxel_mm = subject.scan.grid, np.cbrt(spacing_mm.prod())
    needed = _LEAST_THICKNESS_VOXELS * voxel_mm / structure_thickness_mm(subject, library, backend)
    affordable = voxel_mm * np.cbrt(_MOST_MAGNIFIED_VOXELS / (grid.size * grid.voxel_volume_mm3))
    return float(np.clip(min(needed, affordable), 1, _MOST_MAGNIFICATION))
