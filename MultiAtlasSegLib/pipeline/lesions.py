"""Keeping a lesion, or a cavity that a mask leaves out, from steering the registration.

Its voxels are never looked at. They are first filled from their rim, and then with the mean of a few atlases that were
registered to all else. Every method then meets a scan that looks whole.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

_DONORS = 4
_ITERATIONS = (15, 10, 0)
_RIM_VOXELS = 1  # partly lesion
_THINNEST_CAVITY_VOXELS = 4  # a radius; a thinner gap between mask and atlases is the affine alignment's error
_GAIN_SIGMA_VOXELS = 6.0


def without_lesion(subject: Subject, backend: Backend) -> Subject:
    """Return a subject as it was read, with its lesion's intensities replaced by those of the nearest voxels."""
    if subject.lesion is None or (box := bounding_box(subject.lesion.voxels, margin=4)) is None:
        return subject
    from scipy import ndimage

    inside = subject.lesion.voxels[box] != 0
    if inside.all():
        return subject
    spacing_mm = subject.scan.grid.spacing_mm
    nearest = tuple(ndimage.distance_transform_edt(inside, spacing_mm, return_distances=False, return_indices=True))

    def filled(scan: Scan) -> Scan:
        voxels = scan.voxels.copy()
        voxels[box][inside] = gaussian(scan.voxels[box][nearest], 2 * spacing_mm.min() / spacing_mm, backend)[inside]
        return scan.with_voxels(voxels)

    return subject.mapped(filled, lambda labels: labels)


def mended(subject: Subject, candidates: Sequence[Candidate], job: Job, progress: Progress) -> Subject:
    """Return a subject in standard form, with the atlases' anatomy where its own is not to be looked at."""
    if subject.lesion is None and not subject.mask_is_given:
        return subject
    from scipy import ndimage

    backend, grid = job.backend, subject.scan.grid
    donors = sorted(candidates, key=lambda candidate: -candidate.similarity)[:_DONORS]
    hidden = np.zeros(grid.shape, bool) if subject.lesion is None else subject.lesion.voxels != 0
    if subject.mask_is_given and subject.mask is not None:
        hidden |= _cavities(subject.mask.voxels != 0, subject, donors, job)
    if not hidden.any():
        return subject
    job.log.methods["lesion"] = "graft"
    hidden = ndimage.binary_dilation(hidden, iterations=_RIM_VOXELS)
    scan, second = Pyramid(subject.scan, backend), job.second_channel(subject)
    target = CorrelationTarget(
        scan, hidden=Pyramid(Scan(hidden, grid), backend), iterations=_ITERATIONS, backend=backend
    )

    def warped(donor: Candidate) -> list[np.ndarray]:
        atlas = job.atlases.load(donor.id, is_mirrored=donor.mirrored)
        transform = target.register(Pyramid(atlas.image, backend), donor.scan_to_atlas, progress)[0]
        images = [image for image in (atlas.image, second and atlas.second_channel) if image]
        return [warp_scan(image, grid, transform, backend=backend, extend=True).voxels for image in images]

    means = np.mean(backend.map(warped, donors, progress), axis=0)
    return replace(
        subject,
        scan=_grafted(subject.scan, means[0], hidden, backend),
        second_channel=_grafted(second, means[1], hidden, backend) if second else subject.second_channel,
    )


def _cavities(mask: np.ndarray, subject: Subject, donors: Sequence[Candidate], job: Job) -> np.ndarray:
    """Return the thick parts of what the atlases show and a mask leaves out."""
    from scipy import ndimage

    shown = np.ones(mask.shape, bool)
    for donor in donors:
        labels = job.atlases.load(donor.id, is_mirrored=donor.mirrored).labels
        shown &= warp_labels(labels, subject.scan.grid, donor.scan_to_atlas, backend=job.backend).voxels != 0
    lacking = ndimage.binary_closing(shown, iterations=2) & ~mask
    cores = ndimage.binary_erosion(lacking, iterations=_THINNEST_CAVITY_VOXELS)
    return np.asarray(ndimage.binary_dilation(cores, iterations=3 * _THINNEST_CAVITY_VOXELS, mask=~mask))


def _grafted(scan: Scan, graft: np.ndarray, hidden: np.ndarray, backend: Backend) -> Scan:
    """Put a graft into the hidden voxels, at the brightness of their surroundings."""
    seen = ~hidden & (scan.voxels > 0) & (graft > 0)
    own, theirs = (gaussian(voxels * seen, _GAIN_SIGMA_VOXELS, backend) for voxels in (scan.voxels, graft))
    usual = float(own.sum(dtype=np.float64) / max(theirs.sum(dtype=np.float64), 1e-9))
    gain = (own + 0.01 * usual) / (theirs + 0.01)
    return scan.with_voxels(np.where(hidden, np.clip(graft * gain, 0, 1), scan.voxels))
