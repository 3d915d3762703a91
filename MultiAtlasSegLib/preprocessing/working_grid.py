"""The form in which scans and atlases are compared: cropped, at the library's resolution, with intensities 0 to 1.

Scans that differ only in how they are stored come out of here alike.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.context.atlas_set import CONTENT_MARGIN_VOXELS
from MultiAtlasSegLib.imaging.foreground import content_box
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_labels
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.channels import normalized_subject

_SPACING_TOLERANCE = 1.2  # a voxel size within this factor of the library's is kept, which spares an interpolation


def standard_subject(subject: Subject, library: AtlasLibrary, backend: Backend) -> Subject:
    """Return a subject on canonical axes at about the library's voxel size, as `standard_atlas` returns an atlas."""
    subject = replace(normalized_subject(subject.canonical()), is_prepared=True)
    own_mm, wanted_mm = subject.scan.grid.spacing_mm, library_spacing_mm(library)
    spacing_mm = np.where(np.abs(np.log(own_mm / wanted_mm)) <= np.log(_SPACING_TOLERANCE), own_mm, wanted_mm)
    margin = np.ceil(CONTENT_MARGIN_VOXELS * spacing_mm / own_mm - 1e-3).astype(int)
    subject = subject.cropped(content_box(subject.scan.voxels, margin=margin))
    if np.array_equal(spacing_mm, own_mm):
        return subject
    grid = subject.scan.grid.with_spacing(spacing_mm)
    return subject.mapped(
        partial(resample_scan, grid=grid, backend=backend), partial(warp_labels, grid=grid, backend=backend)
    )


def library_spacing_mm(library: AtlasLibrary) -> np.ndarray:
    """Return the atlases' typical voxel size along each canonical axis."""
    return np.asarray(np.median([library.summary(name).spacing_mm for name in library.ids], axis=0))
