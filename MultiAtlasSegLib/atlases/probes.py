"""An atlas's labelled region as a pattern, to be fitted to another image."""

from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.mirroring import REFLECTION
from MultiAtlasSegLib.atlases.standard import around_labels, region_margin_mm
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid, affine_through
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.histograms import equalized
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.similarity import detail_correlation, interior
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian

_COARSE_VOXELS = 30_000
_STIFFNESS = 1.5  # a soft fit shrinks onto any blob
_TWO_SIGMAS = 0.023  # what is left of a blurred edge
_MOST_SLICE_TURN_DEGREES = 60


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a probe lies in an image, and the correlation of their detail there."""

    atlas_to_scan: np.ndarray
    correlation: float


class Probe:
    """One standard atlas, equalised and cropped around its labels.

    `centre` is their centre of mass, and `size_mm` the side of a cube of their volume. `region` covers them and their
    surroundings, on the grid of `coarse`.
    """

    def __init__(self, atlas: Atlas, backend: Backend) -> None:
        self.atlas, self._backend = (
            around_labels(replace(atlas, image=equalized(atlas.image, backend), second_channel=None)),
            backend,
        )
        labels, self.pyramid = self.atlas.labels, Pyramid(self.atlas.image, backend)
        self.coarse = self.pyramid.with_about(_COARSE_VOXELS)
        grid = self.coarse.grid
        labelled = Pyramid(Scan(labels.voxels != 0, labels.grid), backend).with_about(_COARSE_VOXELS).voxels
        self.centre = grid.to_world(np.average(np.argwhere(labelled > 0), axis=0, weights=labelled[labelled > 0]))
        self.size_mm = float(labelled.sum(dtype=np.float64) * grid.voxel_volume_mm3) ** (1 / 3)
        near = gaussian(labelled, region_margin_mm(labels) / 2 / grid.spacing_mm, backend)
        self.region = LabelMap(near > _TWO_SIGMAS * near.max(), grid)
        content = interior(warp_scan(self.atlas.image, grid, backend=backend, extend=True), backend)
        self.compared = content & (self.region.voxels != 0)
        self._target = AffineTarget(self.pyramid, region=self.region, stiffness=_STIFFNESS, backend=backend)

    def fit(self, scan: Pyramid, centre: np.ndarray, linear: np.ndarray) -> Fit:
        """Fit the region to a scan, from a guess at its `centre` there and at the 3x3 part of `atlas_to_scan`.

        That may be a reflection.
        """
        turns = slice_turns(self.atlas.image.grid, scan.scan.grid, linear)
        linears, hand = (
            [linear, *(turn @ linear for turn in turns)],
            REFLECTION if np.linalg.det(linear) < 0 else np.eye(4),
        )
        starts = [hand @ affine_through(each, self.centre, centre) for each in linears]
        return self.judge(scan, hand @ self._target.register(scan.moved(hand), starts=starts)[0].affine)

    def judge(self, scan: Pyramid, atlas_to_scan: np.ndarray) -> Fit:
        grid, transform, backend = self.coarse.grid, Transform(atlas_to_scan), self._backend
        level = scan.near(float(grid.spacing_mm.min()), atlas_to_scan)
        seen = interior(warp_scan(scan.scan, grid, transform, backend=backend), backend) & self.compared
        warped = warp_scan(level, grid, transform, backend=backend, extend=True).voxels
        return Fit(atlas_to_scan, detail_correlation(self.coarse.voxels, warped, seen, backend))

    def coverage(self, grid: Grid, atlas_to_scan: np.ndarray) -> float:
        """Return the share of the region that lies on a scan's grid."""
        indices = grid.to_index(Transform(atlas_to_scan)(self.region.grid.to_world(np.argwhere(self.region.voxels))))
        return float(((indices >= -0.5) & (indices <= np.array(grid.shape) - 0.5)).all(axis=1).mean())

    def overlap(self, labels: LabelMap, fit: Fit) -> float:
        """Return the mean Dice of the structures that it shares with another atlas's labels."""
        own = warp_labels(self.atlas.labels, self.coarse.grid, backend=self._backend).voxels.ravel()
        other = warp_labels(
            labels, self.coarse.grid, Transform(fit.atlas_to_scan), backend=self._backend
        ).voxels.ravel()
        count = int(max(own.max(), other.max())) + 1
        first, second, both = (np.bincount(codes, minlength=count)[1:] for codes in (own, other, own[own == other]))
        shared = (first > 0) & (second > 0)
        return float(np.mean(2 * both[shared] / (first + second)[shared])) if shared.any() else 0.0


def slice_turns(source: Grid, goal: Grid, linear: np.ndarray) -> list[np.ndarray]:
    """Return the least rotation that lays one stack of thick slices, moved by the 3x3 `linear`, like another.

    Slabs are planned along the anatomy, so their axes say more of its pose than the scanner's do.
    """
    first, second = source.slice_normal, goal.slice_normal
    if first is None or second is None:
        return []
    first = linear @ first / np.linalg.norm(linear @ first)
    if abs(first @ second) < np.cos(np.radians(_MOST_SLICE_TURN_DEGREES)):
        return []
    second = second * np.sign(first @ second)
    cross = np.outer(second, first) - np.outer(first, second)
    return [np.eye(3) + cross + cross @ cross / (1 + first @ second)]
