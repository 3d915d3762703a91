"""A person's template: the mean of the visits, in the space midway between them."""

from collections.abc import Callable, Sequence

import numpy as np

from MultiAtlasSegLib.atlases.standard import CONTENT_MARGIN_VOXELS
from MultiAtlasSegLib.context import Region, Subject
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.foreground import content_box
from MultiAtlasSegLib.imaging.groupwise.mismatch import second_derivative
from MultiAtlasSegLib.imaging.groupwise.registration import View, register_group
from MultiAtlasSegLib.imaging.groupwise.space import midway
from MultiAtlasSegLib.imaging.rigid import nearest_rigid
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

_INTERPOLATION_VARIANCE = 1 / 6  # in voxels squared: the blur of linear interpolation, on average
_CONTENT_SHARE = 0.45  # of the visits; just below a half, so that one of two suffices
_UNSEEN_WEIGHT = np.float32(1e-4)
_DARKEST = 1e-4


def build_template(
    visits: Sequence[Subject], affines: Sequence[np.ndarray], backend: Backend, progress: Progress
) -> tuple[Subject, list[View]]:
    """Return the template of some prepared visits, itself prepared, and their registrations to it.

    `affines` lead to the visits from any one space. What only some visits have, such as a second channel, is taken
    from those. The template's lesion is what no visit shows without one.
    """
    grid, affines = midway([visit.scan.grid for visit in visits], affines)
    views = [View(v.scan, _comparable(v), Transform(a)) for v, a in zip(visits, affines, strict=True)]
    views = register_group(views, grid, backend=backend, progress=progress.part(0, 0.8))
    mean = _Mean(visits, [view.mean_to_scan for view in views], grid, backend)
    progress.update(0.9)
    scan, sizes_mm = mean.image(lambda visit: visit.scan), [visit.size_mm for visit in visits if visit.size_mm]
    assert scan is not None
    turns = [visit.rotation @ affine[:3, :3] for visit, affine in zip(visits, affines, strict=True)]
    pose = np.eye(4)
    pose[:3, :3] = np.mean(turns, axis=0)
    template = Subject(
        scan,
        second_channel=mean.image(lambda visit: visit.second_channel),
        mask=LabelMap(scan.voxels > 0, grid) if all(visit.mask for visit in visits) else None,
        initial_labels=mean.labels(lambda visit: visit.initial_labels),
        rotation=nearest_rigid(pose, np.zeros(3))[:3, :3],
        tissues=mean.labels(lambda visit: visit.tissues),
        region=_region(visits, affines),
        size_mm=float(np.mean(sizes_mm)) if sizes_mm else None,
        is_prepared=True,
        lesion=mean.lesion(),
        mask_is_given=any(visit.mask_is_given for visit in visits),
    )
    progress.update(1)
    return template.cropped(content_box(scan.voxels, margin=CONTENT_MARGIN_VOXELS)), views


def _comparable(visit: Subject) -> Scan:
    """Return 1 where a visit shows its own anatomy: neither padding, nor what a mask hides, nor a lesion."""
    known = visit.scan.voxels > 0
    return visit.scan.with_voxels(known if visit.lesion is None else known & (visit.lesion.voxels == 0))


def _region(visits: Sequence[Subject], affines: Sequence[np.ndarray]) -> Region | None:
    """A region only tells the atlases where to start, so any visit's mask serves."""
    found = [(v.region, np.linalg.inv(affine)) for v, affine in zip(visits, affines, strict=True) if v.region]
    if not found:
        return None
    region, back = found[0]
    mask = LabelMap(region.mask.voxels, Grid(region.mask.grid.shape, back @ region.mask.grid.index2world))
    centre = np.mean([apply_matrix(back, region.centre) for region, back in found], axis=0)
    return Region(mask, centre, region.mirrored, region.side)


class _Mean:
    """Averages the visits' images on the template's grid, each where it was scanned and has no lesion."""

    def __init__(
        self, visits: Sequence[Subject], transforms: Sequence[Transform], grid: Grid, backend: Backend
    ) -> None:
        self._visits, self._grid, self._backend = list(zip(visits, transforms, strict=True)), grid, backend
        self._seen = []
        for visit, transform in self._visits:
            sound = np.ones(visit.scan.grid.shape, bool) if visit.lesion is None else visit.lesion.voxels == 0
            self._seen.append(warp_scan(visit.scan.with_voxels(sound), grid, transform, backend=backend).voxels > 0.5)

    def image(self, of: Callable[[Subject], Scan | None]) -> Scan | None:
        total, contents, weights = (np.zeros(self._grid.shape, np.float32) for _ in range(3))
        for (visit, transform), seen in zip(self._visits, self._seen, strict=True):
            if (image := of(visit)) is not None:
                weight = seen + _UNSEEN_WEIGHT
                weights += weight
                for sums, voxels in ((total, _sharpened(image.voxels)), (contents, image.voxels > 0)):
                    warped = warp_scan(
                        image.with_voxels(voxels), self._grid, transform, backend=self._backend, extend=True
                    )
                    sums += weight * warped.voxels
        if not weights.any():
            return None
        is_content = gaussian(contents / weights, 0.7, self._backend) > _CONTENT_SHARE
        return Scan(np.clip(total / np.maximum(contents, 1e-9), _DARKEST, 1) * is_content, self._grid)

    def labels(self, of: Callable[[Subject], LabelMap | None]) -> LabelMap | None:
        """Return the label that most visits give a voxel. Of several, the smallest."""
        maps = [
            warp_labels(labels, self._grid, transform, backend=self._backend).voxels
            for visit, transform in self._visits
            if (labels := of(visit)) is not None
        ]
        if not maps:
            return None
        ordered = np.sort(maps, axis=0)
        votes = np.stack([(ordered == each).sum(axis=0, dtype=np.uint16) for each in ordered])
        return LabelMap(np.take_along_axis(ordered, votes.argmax(axis=0)[None], axis=0)[0], self._grid)

    def lesion(self) -> LabelMap | None:
        hidden = np.zeros(self._grid.shape, bool)
        for visit, transform in self._visits:
            if visit.lesion is not None:
                hidden |= warp_labels(visit.lesion, self._grid, transform, backend=self._backend).voxels != 0
        hidden &= ~np.logical_or.reduce(self._seen)
        return LabelMap(hidden, self._grid) if hidden.any() else None


def _sharpened(voxels: np.ndarray) -> np.ndarray:
    """Undo ahead what interpolation will blur, so that the template is as sharp as a scan."""
    curvature = sum(second_derivative(voxels, axis) for axis in range(3))
    return np.asarray((voxels - np.float32(_INTERPOLATION_VARIANCE / 2) * curvature) * (voxels > 0))
