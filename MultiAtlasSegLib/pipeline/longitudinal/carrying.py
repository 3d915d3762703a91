"""From the template's labelling to a visit's."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from MultiAtlasSegLib.context import Labelling, RunLog, Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid, at_borders
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform, mix_components
from MultiAtlasSegLib.imaging.fields import composed, inverse_transform
from MultiAtlasSegLib.imaging.groupwise.registration import View, refine_group
from MultiAtlasSegLib.imaging.warping import resample_field, resample_scan, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference import sampling
from MultiAtlasSegLib.kernels.reference.fields import displaced_coordinates
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input
from MultiAtlasSegLib.pipeline.outcome import soft_volumes_of

_LEAD = np.float32(1e-3)  # keeps a tie as the fusion settled it
_LIKE_INTENSITY = 0.06  # a standard deviation; intensities run from 0 to 1
_SHADING_SIGMA_VOXELS = 4.0
_CHUNK = 1 << 14


def refined(template: Labelling, views: Sequence[View], progress: Progress) -> tuple[list[View], np.ndarray]:
    """Register the visits again, now that the structures are known. See `refine_group`."""
    fused, job = template.fused, template.job
    ceded = fused.runner_up_share / np.maximum(fused.confidence + fused.runner_up_share, np.float32(1e-9))
    regions = (fused.labels, 1 - ceded), (fused.runner_up, ceded)
    grid, count = template.subject.scan.grid, job.library.table.code_count
    return refine_group(views, grid, regions, count, backend=job.backend, progress=progress)


def visit_labelling(
    template: Labelling,
    visit: Subject,
    to_visit: Transform,
    factors: np.ndarray,
    input_grid: Grid,
    log: RunLog,
    progress: Progress,
) -> Labelling:
    """Warp the template's votes and atlases to a prepared visit. `factors` are the visit's, from `refined`."""
    backend, source = template.job.backend, template.subject.scan.grid
    box = visit.scan.grid.box_around(to_visit(source.corners))
    subject = visit if box is None else visit.cropped(box)
    warp = _Warp(source, subject.scan.grid, inverse_transform(to_visit, backend=backend), backend)
    return Labelling(
        subject,
        backend.map(warp.atlas, template.atlases, progress),
        warp.fused(template.fused, template.subject.scan.voxels, subject.scan.voxels),
        replace(template.job, log=log),
        visit,
        soft_volumes=partial(visit_volumes_mm3, template, to_visit, factors, input_grid),
    )


def visit_volumes_mm3(
    template: Labelling, to_visit: Transform, factors: np.ndarray, input_grid: Grid, within: Scan | None
) -> np.ndarray:
    """Return a visit's soft volumes: the template's, with each voxel as large as it is in the visit.

    Nothing is resampled but the weights, so a change far below a voxel shows, and a turn of the head does not.
    """
    backend, grid, field = template.job.backend, template.subject.scan.grid, to_visit.displacement
    assert field is not None
    growth = Scan(field.jacobian_determinant() * abs(np.linalg.det(to_visit.affine)), field.grid)
    within = within or Scan(np.ones(input_grid.shape, np.float32), input_grid)
    counted = warp_scan(within, grid, to_visit, backend=backend).voxels
    return (
        soft_volumes_of(template, Scan(counted * resample_scan(growth, grid, backend=backend).voxels, grid)) * factors
    )


class _Warp:
    """Takes anything on the template's grid to a visit's, with coordinates that are worked out once."""

    def __init__(self, source: Grid, grid: Grid, to_template: Transform, backend: Backend) -> None:
        assert to_template.displacement is not None
        self._grid, self._affine, self._backend = grid, to_template.affine, backend
        self._field = resample_field(to_template.displacement, grid.coarsened(2), backend=backend)
        shifts = kernel_input(resample_field(self._field, grid, backend=backend).in_voxels())
        to_source = source.world2index @ self._affine @ grid.index2world
        self._points = backend.kernel(displaced_coordinates)(to_source, shifts).reshape(3, -1)

    def atlas(self, atlas: WarpedAtlas) -> WarpedAtlas:
        labels = self._backend.kernel(sampling.sample_labels)(
            kernel_input(atlas.labels.voxels, np.uint16), self._points
        )
        field, onward = self._field, atlas.scan_to_atlas.displacement
        if onward is not None:
            back = np.linalg.inv(self._affine)
            placed = Grid(onward.grid.shape, back @ onward.grid.index2world)
            field = composed(
                field, DisplacementField(mix_components(back, onward.vectors_mm), placed), backend=self._backend
            )
        return replace(
            atlas,
            image=Scan(self._linear(atlas.image.voxels), self._grid),
            labels=LabelMap(labels.reshape(self._grid.shape), self._grid),
            scan_to_atlas=Transform(atlas.scan_to_atlas.affine @ self._affine, field),
            second_channel=atlas.second_channel and Scan(self._linear(atlas.second_channel.voxels), self._grid),
        )

    def fused(self, fused: Fused, template: np.ndarray, visit: np.ndarray) -> Fused:
        """Interpolate each label's share of the vote, and keep the two largest.

        Of the eight voxels around a point, those count most whose intensity in the `template` is like the `visit`'s.
        So a border falls where the visit shows it, and thin structures do not wear away.
        """
        first, second = (kernel_input(codes, np.uint16) for codes in (fused.labels, fused.runner_up))
        # A fusion may choose against the vote. Its label then takes the larger share when the winner is sought.
        lead = np.maximum(fused.runner_up_share - fused.confidence, 0)
        labels = self._backend.kernel(sampling.sample_labels)(first, self._points)
        confidence, runner_up = self._linear(fused.confidence).ravel(), labels.copy()
        runner_up_share, seen = np.zeros_like(confidence), self._like_template(visit, template).ravel()
        contested = np.flatnonzero(self._linear(at_borders(first) | (fused.runner_up_share > 0), extend=False))
        for start in range(0, len(contested), _CHUNK):
            chosen = contested[start : start + _CHUNK]
            places, weights = _corners(first.shape, self._points[:, chosen])
            weights *= np.exp(-0.5 * np.square((template.take(places) - seen[chosen]) / _LIKE_INTENSITY)) + 1e-6
            weights /= weights.sum(axis=0)
            codes = np.concatenate([first.take(places), second.take(places)])
            shares = np.concatenate([weights * each.take(places) for each in (fused.confidence, fused.runner_up_share)])
            moved = weights * lead.take(places)
            votes = shares + np.concatenate([moved + _LEAD * weights, -moved])
            winner = _pick(codes, np.stack([(votes * (codes == candidate)).sum(axis=0) for candidate in codes[:8]]))
            others = shares * (codes != winner)
            rival = _pick(codes, others)
            labels[chosen], confidence[chosen] = winner, (shares - others).sum(axis=0)
            runner_up_share[chosen] = (others * (codes == rival)).sum(axis=0)
            runner_up[chosen] = np.where(runner_up_share[chosen] > 0, rival, winner)
        return Fused(*(each.reshape(self._grid.shape) for each in (labels, confidence, runner_up, runner_up_share)))

    def _like_template(self, visit: np.ndarray, template: np.ndarray) -> np.ndarray:
        """Return the visit with the template's shading."""
        warped = self._linear(template)
        shared = (visit > 0) & (warped > 0)
        own, wanted = (gaussian(each * shared, _SHADING_SIGMA_VOXELS, self._backend) + 1e-3 for each in (visit, warped))
        return np.asarray(visit * wanted / own)

    def _linear(self, voxels: np.ndarray, *, extend: bool = True) -> np.ndarray:
        values = self._backend.kernel(sampling.sample_linear)(kernel_input(voxels), self._points, extend)
        return values.reshape(self._grid.shape)


def _pick(codes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return, of each column of codes, the one with the highest score."""
    return np.take_along_axis(codes, scores.argmax(axis=0)[None], axis=0)[0]


def _corners(shape: tuple[int, ...], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the eight voxels around some points (3, n), and their weights. Both are (8, n)."""
    last = np.array(shape)[:, None] - 1
    points = np.clip(points, 0, last.astype(np.float32))
    low, fractions = points.astype(np.intp), points - np.floor(points)
    strides = np.array([shape[1] * shape[2], shape[2], 1])[:, None]
    ends = np.stack([low, np.minimum(low + 1, last)]) * strides
    parts = np.stack([1 - fractions, fractions])
    corners = list(itertools.product((0, 1), repeat=3))
    places = np.stack([ends[i, 0] + ends[j, 1] + ends[k, 2] for i, j, k in corners])
    return places, np.stack([parts[i, 0] * parts[j, 1] * parts[k, 2] for i, j, k in corners])
