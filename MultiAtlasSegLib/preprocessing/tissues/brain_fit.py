"""Fitting a template to a scan: classifying the tissues and deforming the priors, in turn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Box, Grid, apply_matrix, bounding_box, length_scale
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian
from MultiAtlasSegLib.preprocessing.options import TissueOptions
from MultiAtlasSegLib.preprocessing.template.appearance import (
    BONE,
    OUTSIDE,
    SHELL_MM,
    appearance_maps,
    correlation,
    fit_weights,
    weighted_sum,
)
from MultiAtlasSegLib.preprocessing.template.model import Template, sizes_near
from MultiAtlasSegLib.preprocessing.tissues.em import fit_tissues, scaled_to_brain

_MARGIN_MM = 10.0  # lengths are for an adult's brain
_HEAD_ITERATIONS = (0, 15)  # on a coarser level, the skull is too thin to keep the brain's edge from the scalp's
_BRAIN_ITERATIONS = (20, 15)
_FORCE_SIGMA, _FIELD_SIGMA = 1.2, 0.6
_REACH_MM, _FADE_MM = 3.0, 5.0  # the scan is shown as it is so far beyond the brain, and then fades into bone
_DARKENING = 0.5  # of the way from the fitted intensities outside the brain down to the fluid's
_AFFINE_BLUR_MM, _DEFORMED_BLUR_MM = 2.0, 1.0  # of the priors, for what the alignment misses
_AFFINE_BIAS_DEGREE = 2  # a finer field would mistake misplaced priors for bias
_PRIOR_FLOOR = 0.06  # of the prior of brain is shared evenly, so that intensities can overrule the template
_FEWEST_VOXELS = 200
_BLANK, _MOST_BLANK = 0.01, 0.03  # an intensity, and the share of the brain that may be as dark
# Real heads reach 0.8 to 0.9, and 0.7 with PD's weak contrast. Fits to the scalp, the neck or noise stay below 0.5.
FAILED_CORRELATION, DOUBTFUL_CORRELATION = 0.5, 0.6


@dataclass(frozen=True, eq=False)
class BrainFit:
    """A template fitted to the `box` of a scan. The arrays lie on `grid`, which covers that box at another spacing.

    `template_correlation` is that, deep in the brain, of the scan with the deformed template in the scan's contrast.
    `channels` is how many took part: a second one that does not cover the brain is left out.
    `size` is that of the template as it was scaled to suit the scan.
    """

    box: Box
    grid: Grid
    priors: np.ndarray
    posteriors: np.ndarray
    template_correlation: float
    channels: int
    size: float


def fit_brain(
    channels: Sequence[Scan],
    template: Template,
    template_to_scan: np.ndarray,
    options: TissueOptions,
    *,
    mask: LabelMap | None = None,
    backend: Backend,
    progress: Progress,
) -> BrainFit | None:
    """Fit a template from an affine start. Return None if next to nothing of its brain lies in the scan.

    The channels lie on one grid, with 0 for no signal. With a `mask`, all inside it is brain, and nothing else.
    """
    factor = sizes_near(length_scale(template_to_scan))[0]
    template, template_to_scan = template.scaled(factor), template_to_scan / [factor, factor, factor, 1]
    box = _brain_box(channels[0].grid, template, template_to_scan, mask)
    if box is None:
        return None
    part = channels[0].grid.cropped(box)
    counts = np.maximum(np.round(part.shape * part.spacing_mm / template.grid.spacing_mm.min()), 2)
    grid = part.coarsened(part.shape / counts)
    placed = _Placed(template, grid, Transform(np.linalg.inv(template_to_scan)), backend)
    given = None
    if mask is not None:
        given = resample_scan(Scan(mask.cropped(box).voxels != 0, part), grid, backend=backend).voxels > 0.9
    core = placed.core if given is None else placed.core & given
    if np.count_nonzero(core) < _FEWEST_VOXELS:
        return None
    images = [scaled_to_brain(resample_scan(c.cropped(box), grid, backend=backend).voxels, core) for c in channels]
    images[1:] = [image for image in images[1:] if np.mean(image[core] <= _BLANK) <= _MOST_BLANK]

    maps, corrected = appearance_maps(template), images[0]
    for number in progress.each(range(options.passes + 1)):
        if number:
            placed = _deformed(placed, maps, corrected, has_scalp=given is None, progress=progress)
        priors = placed.priors(_DEFORMED_BLUR_MM if number else _AFFINE_BLUR_MM, all_brain=given is not None)
        region = placed.near if given is None else given
        degree = options.bias_degree if number else min(options.bias_degree, _AFFINE_BIAS_DEGREE)
        model = fit_tissues(images, priors, region, bias_degree=degree, progress=progress)
        corrected = images[0] / model.bias(0, grid.shape)
    core = placed.core & region
    deep = placed.sampled(maps, core)
    template_correlation = correlation(corrected[core], weighted_sum(deep, fit_weights(deep, corrected[core])))
    posteriors = model.posteriors(images, priors, region)
    return BrainFit(box, grid, priors, posteriors, template_correlation, len(images), template.size)


class _Placed:
    """A template seen on a grid of the scan's world. `signed_distance_mm` is scaled to an adult's brain."""

    def __init__(self, template: Template, grid: Grid, scan_to_template: Transform, backend: Backend) -> None:
        self.template, self.grid, self.scan_to_template, self.backend = template, grid, scan_to_template, backend
        self.signed_distance_mm = self.warped(template.signed_distance_mm / np.float32(template.size))
        self.near, self.core = self.signed_distance_mm > -SHELL_MM, self.signed_distance_mm > SHELL_MM

    def warped(self, voxels: np.ndarray) -> np.ndarray:
        image = Scan(voxels, self.template.grid)
        return warp_scan(image, self.grid, self.scan_to_template, backend=self.backend, extend=True).voxels

    def sampled(self, maps: np.ndarray, region: np.ndarray) -> np.ndarray:
        return np.stack([self.warped(part)[region] for part in maps])

    def priors(self, blur_mm: float, *, all_brain: bool) -> np.ndarray:
        sigma = blur_mm * self.template.size / self.grid.spacing_mm
        priors = np.stack([gaussian(self.warped(part), sigma, self.backend) for part in self.template.priors])
        if all_brain:  # what a mask holds beyond the template's brain is fluid or cortex
            priors[:2] += np.maximum(1 - priors.sum(axis=0), 0) / 2
        priors += _PRIOR_FLOOR * (priors.mean(axis=0) - priors)
        return priors


def _deformed(placed: _Placed, maps: np.ndarray, scan: np.ndarray, *, has_scalp: bool, progress: Progress) -> _Placed:
    """Render the template in the scan's contrast, and deform it further towards the scan."""
    backend, template = placed.backend, placed.template
    weights = fit_weights(placed.sampled(maps, placed.near), scan[placed.near])
    if has_scalp:
        # Were the rim fitted freely, it could take the look of a thick cortex, which would then stay outside.
        fluid = weighted_sum(maps[:, template.priors[0] >= 0.8 * template.priors[0].max()], weights).mean()
        weights[OUTSIDE] -= _DARKENING * np.maximum(weights[OUTSIDE] - fluid, 0)
        # The template has no scalp, and its edge would be drawn to the scan's.
        scan = scan + np.clip((-placed.signed_distance_mm - _REACH_MM) / _FADE_MM, 0, 1) * (weights[BONE] - scan)
    target = CorrelationTarget(
        Pyramid(Scan(np.clip(scan, 0, 1), placed.grid), backend),
        iterations=_HEAD_ITERATIONS if has_scalp else _BRAIN_ITERATIONS,
        force_sigma=_FORCE_SIGMA,
        field_sigma=_FIELD_SIGMA,
        backend=backend,
    )
    rendered = Pyramid(Scan(np.clip(weighted_sum(maps, weights), 0, 1), template.grid), backend)
    return _Placed(template, placed.grid, target.register(rendered, placed.scan_to_template, progress)[0], backend)


def _brain_box(grid: Grid, template: Template, template_to_scan: np.ndarray, mask: LabelMap | None) -> Box | None:
    if mask is not None:
        return bounding_box(mask.voxels, margin=np.ceil(_MARGIN_MM * template.size / grid.spacing_mm))
    surface = np.argwhere(np.abs(template.signed_distance_mm) < template.grid.spacing_mm.max())
    points = apply_matrix(template_to_scan @ template.grid.index2world, surface)
    return grid.box_around(points, margin_mm=_MARGIN_MM * template.size)
