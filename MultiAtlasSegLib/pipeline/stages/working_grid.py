"""The form in which scans and atlases are compared: cropped, at the library's resolution, with intensities 0 to 1.

Scans that differ only in how they are stored come out of here alike.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Box, Grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.job import Subject
from MultiAtlasSegLib.preprocessing.foreground import content_box, normalized
from MultiAtlasSegLib.registration.warping import resample_scan, warp_labels

_MARGIN_VOXELS = 3
_SPACING_TOLERANCE = 1.2  # a voxel size within this factor of the library's is kept, which spares an interpolation


def standard_atlas(atlas: Atlas) -> Atlas:
    """Return an atlas with intensities from 0 to 1, cropped to its content."""
    image = normalized(atlas.image)
    box = content_box((image.voxels != 0) | (atlas.labels.voxels != 0), margin=_MARGIN_VOXELS)
    return replace(
        atlas,
        image=image.cropped(box),
        labels=atlas.labels.cropped(box),
        second_channel=atlas.second_channel and normalized(atlas.second_channel).cropped(box),
        initial_labels=atlas.initial_labels and atlas.initial_labels.cropped(box),
    )


def standard_subject(subject: Subject, library: AtlasLibrary, backend: Backend) -> Subject:
    """Return a subject on canonical axes at about the library's voxel size, as `standard_atlas` returns an atlas."""
    subject = canonical_subject(subject)
    subject = replace(
        subject,
        scan=normalized(subject.scan),
        second_channel=subject.second_channel and normalized(subject.second_channel),
    )
    own_mm, wanted_mm = subject.scan.grid.spacing_mm, library_spacing_mm(library)
    spacing_mm = np.where(np.abs(np.log(own_mm / wanted_mm)) <= np.log(_SPACING_TOLERANCE), own_mm, wanted_mm)
    margin = np.ceil(_MARGIN_VOXELS * spacing_mm / own_mm - 1e-3).astype(int)
    subject = cropped_subject(subject, content_box(subject.scan.voxels, margin=margin))
    if np.array_equal(spacing_mm, own_mm):
        return subject
    return resampled_subject(subject, subject.scan.grid.with_spacing(spacing_mm), backend)


def library_spacing_mm(library: AtlasLibrary) -> np.ndarray:
    """Return the atlases' typical voxel size along each canonical axis."""
    return np.asarray(np.median([library.summary(name).spacing_mm for name in library.ids], axis=0))


def canonical_subject(subject: Subject) -> Subject:
    return replace(
        subject,
        scan=subject.scan.canonical(),
        second_channel=subject.second_channel and subject.second_channel.canonical(),
        mask=subject.mask and subject.mask.canonical(),
        initial_labels=subject.initial_labels and subject.initial_labels.canonical(),
    )


def cropped_subject(subject: Subject, box: Box) -> Subject:
    return replace(
        subject,
        scan=subject.scan.cropped(box),
        second_channel=subject.second_channel and subject.second_channel.cropped(box),
        mask=subject.mask and subject.mask.cropped(box),
        initial_labels=subject.initial_labels and subject.initial_labels.cropped(box),
    )


def resampled_subject(subject: Subject, grid: Grid, backend: Backend) -> Subject:
    return replace(
        subject,
        scan=resample_scan(subject.scan, grid, backend=backend),
        second_channel=subject.second_channel and resample_scan(subject.second_channel, grid, backend=backend),
        mask=subject.mask and warp_labels(subject.mask, grid, backend=backend),
        initial_labels=subject.initial_labels and warp_labels(subject.initial_labels, grid, backend=backend),
    )
