"""Finding out, from the images alone, whether a scan has the contrast of some atlases, and which it has instead.

A deformation can fake a fair correlation between contrasts, by moving one tissue onto another. So the first look is
affine only. Where that leaves doubt, the atlas's own contrast and several others compete under the same registration.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.foreground import padding_value
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.contrast.synthesis import CurveFit, fit_curve, intensity_knots, synthesized

_MOST_VOXELS = 1_500_000  # of the level on which contrasts are compared
_ITERATIONS = (20, 8)
_PROBE_ATLASES = 3
_REFINEMENTS = 2
_FIRST_CURVES = (
    (0.85, 0.75, 0.60, 0.45, 0.37, 0.30, 0.25),  # falling, as from T1 to T2
    (0.10, 0.25, 0.55, 0.75, 0.68, 0.55, 0.50),  # peaked, as from T1 to FLAIR
    (0.70, 0.70, 0.70, 0.70, 0.70, 0.70, 0.70),  # flat, which leaves the outline to align by
)
_LIKE = 0.9  # an atlas that correlates this well with its synthesised self has the scan's contrast already
_LIKE_IN_HEADS = 0.8
_CLEAR_AFFINE_CORRELATION = 0.33
_LEAST_GAIN = 0.04
_LEAST_CORRELATION = 0.45  # after deformation; noise and other organs stay below it

_SIGNATURE_VOXELS = 20_000
_MOST_RANK_DIFFERENCE = 0.18


@dataclass(frozen=True, eq=False)
class ContrastMatch:
    """How a scan's detail correlates with an atlas's, as it is and in the contrast that fits best.

    `curve` gives the atlases that contrast, and `differs` says that they need it. A match that is not `deformed` was
    clear from the affine alignment, and its correlations are lower for that reason.
    """

    differs: bool
    curve: np.ndarray | None
    plain_correlation: float
    correlation: float
    deformed: bool

    @property
    def fits(self) -> bool:
        """Whether the scan resembles the atlases in some contrast."""
        return not self.deformed or self.correlation >= _LEAST_CORRELATION


@dataclass(frozen=True, eq=False)
class Compared:
    """An atlas's image, and any guesses at the affine map from the scan to it."""

    image: Scan
    starts: Sequence[np.ndarray] = ()


class ContrastProbe:
    """A scan, with intensities from 0 to 1, prepared for comparing with atlases.

    `rotation` guesses at the pose. Atlases are aligned within a `region`, where one was located.
    """

    def __init__(
        self, scan: Scan, *, rotation: np.ndarray | None = None, region: LabelMap | None = None, backend: Backend
    ) -> None:
        pyramid_level = max(0, int(np.ceil(np.log2(scan.grid.size / _MOST_VOXELS) / 3)))
        self._pyramid = Pyramid(Pyramid(scan, backend).level(pyramid_level), backend)
        # Curves are fitted to voxels picked without smoothing, since blurred intensities give a straighter curve.
        step = 2**pyramid_level
        picked = np.ascontiguousarray(scan.voxels[::step, ::step, ::step])
        self._picked = Scan(picked, Grid(picked.shape, scan.grid.index2world @ np.diag([step, step, step, 1])))
        self._affine = AffineTarget(self._pyramid, region=region, backend=backend)
        self._rotation, self._backend = rotation, backend

    def match(
        self,
        atlas_ids: Sequence[str],
        load: Callable[[str], Compared],
        *,
        thorough: bool = False,
        progress: Progress | None = None,
    ) -> ContrastMatch:
        """Compare the scan with a few atlases of one contrast. Unless `thorough`, stop once they are clearly alike."""
        progress, backend = progress or Progress(), self._backend
        first = load(atlas_ids[0])
        glance = self._fit([first], None, None, progress)
        if (
            not thorough
            and glance.detail_correlation >= _LIKE
            and glance.plain_correlation >= _CLEAR_AFFINE_CORRELATION
        ):
            return ContrastMatch(False, None, glance.plain_correlation, glance.correlation, deformed=False)

        target = CorrelationTarget(self._pyramid, iterations=_ITERATIONS, backend=backend)

        def follow(curve: Sequence[float]) -> CurveFit:
            aligned = self._fit([first], np.array(curve), None, progress)
            return self._fit([first], aligned.curve, target, progress)

        best = max(backend.map(follow, _FIRST_CURVES, progress.part(0, 0.4)), key=lambda fit: fit.correlation)
        others = atlas_ids[1:][:: max(1, len(atlas_ids) // _PROBE_ATLASES)][1 - _PROBE_ATLASES :]
        atlases = [first, *map(load, others)]
        for _ in progress.part(0.4, 0.8).each(range(_REFINEMENTS)):
            best = self._fit(atlases, best.curve, target, progress)
        plain = self._fit(atlases, None, target, progress)
        if best.correlation < plain.plain_correlation + _LEAST_GAIN:
            best = max(best, plain, key=lambda fit: fit.correlation)
            return ContrastMatch(False, best.curve, plain.plain_correlation, best.correlation, deformed=True)
        differs = best.detail_correlation < _LIKE and best.correlation >= _LEAST_CORRELATION
        return ContrastMatch(differs, best.curve, plain.plain_correlation, best.correlation, deformed=True)

    def is_alike_within_labels(self, atlas: Atlas) -> bool:
        """Take the first look only where an atlas is labelled. Bone and scalp look much the same in every contrast."""
        scan, backend = self._picked, self._backend
        scan_to_atlas = self._affine.register(Pyramid(atlas.image, backend), rotation=self._rotation)[0]
        labelled = atlas.image.with_voxels(atlas.image.voxels * (atlas.labels.voxels != 0))
        warped = warp_scan(labelled, scan.grid, scan_to_atlas, backend=backend).voxels
        return (
            fit_curve(scan.voxels, [warped], [intensity_knots(labelled)], backend=backend).detail_correlation
            >= _LIKE_IN_HEADS
        )

    def _fit(
        self,
        atlases: Sequence[Compared],
        curve: np.ndarray | None,
        target: CorrelationTarget | None,
        progress: Progress,
    ) -> CurveFit:
        """Register the atlases in a curve's contrast, or else their own, and fit the curve anew."""
        scan, backend = self._picked, self._backend

        def registered(atlas: Compared) -> np.ndarray:
            image = atlas.image
            moving = Pyramid(image if curve is None else synthesized(image, curve), backend)
            scan_to_atlas = self._affine.register(moving, rotation=self._rotation, starts=atlas.starts)[0]
            if target is not None:
                scan_to_atlas = target.register(moving, scan_to_atlas, progress)[0]
            return warp_scan(image, scan.grid, scan_to_atlas, backend=backend).voxels

        warped = backend.map(registered, atlases, progress.silent())
        return fit_curve(scan.voxels, warped, [intensity_knots(atlas.image) for atlas in atlases], backend=backend)


def contrast_signature(atlas: Atlas, code_count: int) -> np.ndarray:
    """Return each code's share of the labelled volume, and its mean intensity rank from 0 to 1, as two rows."""
    step = max(1, round((atlas.image.grid.size / _SIGNATURE_VOXELS) ** (1 / 3)))
    values, codes = (np.array(volume.voxels[::step, ::step, ::step]) for volume in (atlas.image, atlas.labels))
    content = values != padding_value(values)
    values, codes = values[content], codes[content]
    ranks = np.searchsorted(np.sort(values), values[codes != 0]) / max(len(values), 1)
    counts, sums = (np.bincount(codes[codes != 0], weights, code_count) for weights in (None, ranks))
    return np.array([counts / max(counts.sum(), 1), sums / np.maximum(counts, 1)])


def contrast_groups(signatures: np.ndarray) -> list[list[int]]:
    """Group the atlases whose structures are alike in brightness. Each group starts with its most typical atlas."""
    shares, ranks = signatures.swapaxes(0, 1)
    weights = (np.sqrt(own * shares) for own in shares)
    squares = [
        (w * (ranks - own) ** 2).sum(axis=1) / (w.sum(axis=1) + 1e-12) for w, own in zip(weights, ranks, strict=True)
    ]
    distances = np.sqrt(squares)
    groups, left = [], np.arange(len(signatures))
    while len(left):
        among = distances[np.ix_(left, left)]
        typical = np.minimum(among, _MOST_RANK_DIFFERENCE).sum(axis=1).argmin()
        order = np.argsort(among[typical], kind="stable")
        joins = among[typical, order] <= _MOST_RANK_DIFFERENCE
        groups.append(left[order[joins]].tolist())
        left = np.sort(left[order[~joins]])
    return groups
