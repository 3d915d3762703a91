"""The stage `locate`: where the library's labelled region lies in the scan, and how large it is there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.cache import key_hash
from MultiAtlasSegLib.atlases.extents import Extent
from MultiAtlasSegLib.atlases.standard import CONTENT_MARGIN_VOXELS, around_labels
from MultiAtlasSegLib.context import Finding, Job, Region, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid, apply_matrix, length_scale, make_box
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.foreground import content_box, normalized
from MultiAtlasSegLib.imaging.warping import warp_labels
from MultiAtlasSegLib.preprocessing.options import RegionOptions
from MultiAtlasSegLib.preprocessing.region.places import CONVINCING, PLAUSIBLE, Finder, Place

_LARGER, _FAR_LARGER = 1.8, 3.0  # times an atlas's field of view, by volume
_SIZES = (0.42, 2.4)  # half to twice the atlases' length, and what people differ by
_ALIGNED = 0.4  # of the atlases' own correlation: whole images that reach it show the anatomy's size
_COUNTERPART = 0.7  # of the first side's quality
_LEAST_VOXELS = 2


@dataclass(frozen=True, eq=False)
class Located:
    """One subject for each region that was found, and the job for them. `doubt` says that none was convincing."""

    subjects: list[Subject]
    job: Job
    doubt: Finding | None = None


def locate(subject: Subject, job: Job, progress: Progress, *, both_sides: bool = False) -> Located:
    """Crop the subject, and atlases that show far more than they label, to the labelled region.

    With `both_sides`, a library of one side whose names have no side is looked for on both.
    """
    if job.settings.options(RegionOptions).search == "never" and subject.roi_mm is None:
        return Located([subject], job)
    subject, anatomy = subject.canonical(), job.library.anatomy(job.backend, progress)
    scan = normalized(subject.scan)
    scan = scan.cropped(content_box(scan.voxels, margin=CONTENT_MARGIN_VOXELS))
    finder = Finder(scan, subject.rotation, job, anatomy, progress, roi_mm=subject.roi_mm)
    whole = finder.whole()
    scale = length_scale(whole.fits[0].atlas_to_scan)
    aligns = whole.quality >= _ALIGNED and _SIZES[0] < scale < _SIZES[1]
    atlas_mm3 = np.median([_volume_mm3(job.library.summary(name).grid) for name in job.library.ids])
    excess = _volume_mm3(scan.grid) / (atlas_mm3 * (scale**3 if aligns else 1))
    shows_more = excess > (_FAR_LARGER if aligns and whole.quality >= CONVINCING else _LARGER)
    as_it_is = Located([replace(subject, size_mm=whole.size_mm if aligns else None)], job)
    if subject.roi_mm is not None:
        shows_more = shows_more or not _is_inside(whole.centre, subject.roi_mm)
    if not (anatomy.is_focused or shows_more):
        return as_it_is

    hint = whole if anatomy.is_focused and not shows_more else None
    places = _sides(finder, finder.search(hint=hint), job, both_sides=both_sides, is_symmetric=anatomy.is_symmetric)
    quality = max((place.quality for place in places), default=0.0)
    if quality < PLAUSIBLE and not anatomy.is_focused and excess <= _FAR_LARGER**2 and subject.roi_mm is None:
        return as_it_is  # the scan may only have a skull or a neck more, and the quality check judges the alignment
    if quality < PLAUSIBLE and hint is not None and aligns:
        places = [whole]
    sides = ["Left", "Right"] if len(places) == 2 else [None]
    subjects = [_within(subject, place, side, job) for place, side in zip(places, sides, strict=False)]
    job.log.methods["locating"] = "correlation"
    job.log.details["region"] = [
        {"centre_mm": place.centre.round(1).tolist(), "mirrored": place.is_mirrored, "fit": round(place.quality, 3)}
        for place in places
    ]
    if anatomy.is_focused:
        job = replace(job, atlases=job.atlases.changed(_AroundLabels(job.library.extents())))
    return Located([each for each in subjects if each] or [subject], job, _doubt(quality))


def _sides(finder: Finder, direct: Place | None, job: Job, *, both_sides: bool, is_symmetric: bool) -> list[Place]:
    """Return the places to label, from left to right."""
    table = job.library.table
    is_sided = any(map(table.is_sided, range(1, table.code_count)))
    if is_symmetric or direct is None or not (both_sides or is_sided):
        return [direct] if direct else []
    if direct.quality < PLAUSIBLE:  # the scan may hold the other side alone
        other = None if is_sided else finder.search(mirrored=True)
        return [other if other and other.quality >= CONVINCING else direct]
    if is_sided:
        return [direct]
    other = finder.search(mirrored=True, beside=direct)
    if other is None or other.quality < max(PLAUSIBLE, _COUNTERPART * direct.quality):
        return [direct]
    return sorted([direct, other], key=lambda place: place.centre[0])


def _within(subject: Subject, place: Place, side: str | None, job: Job) -> Subject | None:
    """Return the subject around a place; None if next to nothing of it is there."""
    grid, ends = subject.scan.grid, []
    for probe, fit in zip(place.probes, place.fits, strict=True):
        points = apply_matrix(fit.atlas_to_scan, probe.region.grid.to_world(np.argwhere(probe.region.voxels)))
        ends.append(np.percentile(grid.to_index(points), (0, 100), axis=0))
    low, high = np.percentile(ends, 25, axis=0)[0], np.percentile(ends, 75, axis=0)[1]
    low, high = np.maximum(np.floor(low), 0), np.minimum(np.ceil(high) + 1, grid.shape)
    if (high - low).min() < _LEAST_VOXELS or not np.ptp((subject := subject.cropped(make_box(low, high))).scan.voxels):
        return None
    grid = subject.scan.grid
    grid = grid.with_spacing(np.maximum(grid.spacing_mm, place.size_mm / 20))
    votes = sum(
        warp_labels(probe.region, grid, Transform(np.linalg.inv(fit.atlas_to_scan)), backend=job.backend).voxels
        for probe, fit in zip(place.probes, place.fits, strict=True)
    )
    region = Region(LabelMap(np.asarray(3 * votes >= len(place.probes)), grid), place.centre, place.is_mirrored, side)
    return replace(subject, region=region, size_mm=place.size_mm, rotation=place.rotation)


def _doubt(quality: float) -> Finding | None:
    evidence = f"the best place matches them {quality:.0%} as well as expected"
    if quality < PLAUSIBLE:
        message = (
            f"what the atlases label was not found in the scan: {evidence}. Check that the scan shows that anatomy, "
            "on the same side and inside any --roi, and that its header has the right orientation and voxel size."
        )
        return Finding("fail", "region-not-found", message)
    if quality < CONVINCING:
        message = f"what the atlases label may not be in the scan: {evidence}. Look at where the labels lie."
        return Finding("warn", "region-doubtful", message)
    return None


def _is_inside(point: np.ndarray, roi_mm: np.ndarray) -> bool:
    return bool((np.abs(point - roi_mm[0]) <= roi_mm[1] / 2).all())


def _volume_mm3(grid: Grid) -> float:
    return grid.size * grid.voxel_volume_mm3


@dataclass(frozen=True, eq=False)
class _AroundLabels:
    """Crops each atlas to its labelled region and its surroundings."""

    extents: Mapping[str, Extent]

    @property
    def key(self) -> str:
        lacking = {
            name: each.lacking_mm.round().tolist() for name, each in self.extents.items() if each.lacking_mm.size
        }
        return f"around labels {key_hash(lacking)}"

    def apply(self, atlas: Atlas) -> Atlas:
        return around_labels(atlas, self.extents[atlas.id].lacking_mm)
