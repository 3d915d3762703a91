"""The scan in the template's space, reached rigidly, so that volumes there are the scan's own."""

from dataclasses import replace
from functools import partial

import numpy as np

from MultiAtlasSegLib.context import Finding, Job, Subject
from MultiAtlasSegLib.core.grid import Grid, affine_through, length_scale, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.rigid import nearest_rigid, register_rigid
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_labels
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.preprocessing.channels import masked
from MultiAtlasSegLib.preprocessing.options import PreparationOptions
from MultiAtlasSegLib.preprocessing.template.appearance import SHELL_MM
from MultiAtlasSegLib.preprocessing.template.model import Template, sizes_near
from MultiAtlasSegLib.preprocessing.working_grid import working_spacing_mm

_FOLDER = "common_space"
_LEAST_OVERLAP = 0.7  # of the scan's brain lies in or next to the template's


def to_common_space(
    subject: Subject,
    mask: LabelMap,
    template: Template,
    affine: np.ndarray,
    job: Job,
    progress: Progress,
    *,
    saved: Scan,
    input_grid: Grid,
) -> Subject:
    """Register a stripped subject rigidly, from the affine `template_to_scan`. Move it there if the settings say so.

    It stays in the scan's world: only its grid is the template's, so results find their way back by position.
    `saved` is the image to write there, in the input's units. The transform is written for `input_grid`.
    """
    backend, options = job.backend, job.settings.options(PreparationOptions)
    near = template.signed_distance_mm > -SHELL_MM * template.size
    # Brains of unlike size share no rigid alignment, so the template is first scaled about its centre.
    factor, centre = sizes_near(length_scale(affine))[0], template.grid.centre
    scaled = template.scaled(factor)
    start = nearest_rigid(affine / [factor, factor, factor, 1], scaled.grid.centre)
    rigid = register_rigid(scaled.image, subject.scan, start=start, region=near, backend=backend, progress=progress)
    template_to_scan = rigid.affine @ affine_through(np.eye(3), centre, factor * centre)
    job.log.details["common_space"] = {"template_to_scan_ras": template_to_scan.tolist()}
    common = template.grid.with_spacing(working_spacing_mm(template.grid, job.library))
    grid = _covering(Grid(common.shape, template_to_scan @ common.index2world), mask)
    brain = warp_labels(mask, grid, backend=backend)
    inside = brain.voxels != 0
    met = warp_labels(mask, template.grid, Transform(template_to_scan), backend=backend).voxels[near]
    job.log.findings += _findings(np.count_nonzero(met) * template.grid.voxel_volume_mm3, mask)

    def moved(scan: Scan) -> Scan:
        return masked(resample_scan(scan, grid, backend=backend), inside)

    if options.save_common_space:
        from MultiAtlasSegLib.io.transforms import write_transform  # loads ITK, which most runs do without

        placed = Grid(grid.shape, np.linalg.inv(template_to_scan) @ grid.index2world)
        shown, rigid = resample_scan(saved, grid, backend=backend), Transform(template_to_scan)
        job.log.files[f"{_FOLDER}/transform.tfm"] = partial(write_transform, rigid, moving=input_grid)
        job.log.files[f"{_FOLDER}/scan.nii.gz"] = partial(write_volume, Scan(shown.voxels * inside, placed))
        job.log.files[f"{_FOLDER}/template.nii.gz"] = partial(write_volume, template.image)
    if not options.common_space:
        return subject
    job.log.methods["common_space"] = "rigid"
    subject = replace(subject, mask=None).mapped(moved, partial(warp_labels, grid=grid, backend=backend))
    return replace(subject, mask=brain, rotation=template_to_scan[:3, :3].T)


def _findings(overlap_mm3: float, mask: LabelMap) -> list[Finding]:
    share = overlap_mm3 / (np.count_nonzero(mask.voxels) * mask.grid.voxel_volume_mm3)
    if share >= _LEAST_OVERLAP:
        return []
    message = (
        f"In the common space, only {share:.0%} of the scan's brain lies on the template's. "
        "Check the scan's voxel size and its brain mask, and that the template suits it."
    )
    return [Finding("warn", "common-space-doubtful", message)]


def _covering(grid: Grid, mask: LabelMap) -> Grid:
    """Return the grid, grown where a brain larger than the template's reaches beyond it."""
    indices = grid.to_index(mask.grid.to_world(2 * np.argwhere(mask.voxels[::2, ::2, ::2])))
    margin = 2 * mask.grid.spacing_mm.max() / grid.spacing_mm
    start = np.floor(indices.min(axis=0, initial=np.inf) - margin).clip(None, 0)
    stop = np.maximum(np.ceil(indices.max(axis=0, initial=-np.inf) + margin) + 1, grid.shape)
    return grid.cropped(make_box(start, stop))
