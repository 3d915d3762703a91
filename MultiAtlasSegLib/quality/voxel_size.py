"""Whether a scan's voxel size can be true, beside the library's. This runs before anything large is allocated.

A wrong voxel size changes the voxels and the field of view by one factor. Either alone is innocent: coarse voxels
over the usual field, or a whole head for a library of crops.
"""

import numpy as np

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.foreground import content_box
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines

_IMPLAUSIBLE = 3.0  # times the atlases' voxels and their field of view; anatomy may be twice as long
_IMPLAUSIBLE_FOR_CROPS = 5.0  # their voxels may be far finer than those of a whole head
_LEAST_SPAN = 0.4  # of the labels' length; anatomy may be half as long


def require_plausible_voxel_size(scan: Scan, job: Job, progress: Progress) -> None:
    """Refuse a scan whose voxels and whose field of view are both far larger than the atlases', or far smaller."""
    summaries = [job.library.summary(name) for name in job.library.ids]
    usual_mm = np.median([np.sort(summary.spacing_mm) for summary in summaries], axis=0)
    ratios = np.sort(scan.grid.spacing_mm) / usual_mm
    if ratios[:2].max() < 1 / _IMPLAUSIBLE:
        boxes = [summary.boxes_mm[1:] for summary in summaries]
        labels_mm = np.median([(np.nanmax(box[:, 1], axis=0) - np.nanmin(box[:, 0], axis=0)).max() for box in boxes])
        if (span_mm := _sides_mm(scan.grid).max()) < _LEAST_SPAN * labels_mm:
            seen = f"only {span_mm:.3g} mm long, and what the atlases label is {labels_mm:.3g} mm long"
            raise _refusal(scan.grid, usual_mm, seen)
    elif ratios[:2].min() > _IMPLAUSIBLE:
        content_mm = _sides_mm(scan.grid.cropped(content_box(scan.voxels, margin=0)))
        atlas_mm = np.median([np.sort(_sides_mm(summary.grid)) for summary in summaries], axis=0)
        if content_mm.max() > _IMPLAUSIBLE * atlas_mm.max() and (
            ratios[:2].min() > _IMPLAUSIBLE_FOR_CROPS or _show_a_whole_organ(job, progress)
        ):
            seen = f"{content_mm.max():,.0f} mm long, against {atlas_mm.max():.3g} mm for an atlas"
            raise _refusal(scan.grid, usual_mm, seen)


def _show_a_whole_organ(job: Job, progress: Progress) -> bool:
    outline = LibraryOutlines.trace(job, progress).typical
    return outline.is_stripped or outline.is_head


def _sides_mm(grid: Grid) -> np.ndarray:
    return np.asarray(grid.spacing_mm * grid.shape)


def _refusal(grid: Grid, usual_mm: np.ndarray, seen: str) -> InputError:
    own, usual = (" x ".join(f"{mm:.3g}" for mm in spacing_mm) for spacing_mm in (grid.spacing_mm, usual_mm))
    return InputError(
        f"the scan's voxel size, {own} mm, does not suit the atlases', {usual} mm: it makes the scan {seen}. "
        "Correct the voxel size or its unit in the scan's header, or in the atlases'. "
        "If both are right, this library is for anatomy of another size."
    )
