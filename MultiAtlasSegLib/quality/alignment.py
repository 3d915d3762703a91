"""Whether the scan shows what the atlases show, the same way up.

A deformable registration makes almost anything fit, even a brain that is upside down. An affine one cannot, so the
evidence is how alike the images' inner patterns are after the affine alignment alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.context import Finding, Job
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.similarity import detail_correlation, interior
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.options import ContrastOptions
from MultiAtlasSegLib.quality.evidence import AlignedAtlas
from MultiAtlasSegLib.version import __version__

_LEAST_COARSE_VOXELS = 4_000
# Correlation as a share of that between the library's own atlases.
_FAILING_SHARE, _DOUBTFUL_SHARE = 0.5, 0.62
_SYNTHESISED_SHARE = 0.75  # a curve gives the atlases only part of another contrast
_LEAST_CORRELATION = 0.08  # chance gives less
_ASSUMED_CORRELATION = 0.6  # between the atlases of a library that has only one
_COMPARED_PAIRS = 3
_TURNED_GAIN = 0.2
_HALF_TURNS = {"upside down": [(-1, 1, -1), (1, -1, -1)], "back to front": [(-1, -1, 1)]}


@dataclass(frozen=True, eq=False)
class CoarseView:
    """An image on a coarse grid, and where it has content, away from the edge of its padding."""

    image: Scan
    inside: np.ndarray

    @classmethod
    def of_scan(cls, scan: Pyramid, backend: Backend) -> CoarseView:
        image = scan.level(int(np.clip(np.log2(scan.scan.grid.size / _LEAST_COARSE_VOXELS) // 3, 0, 2)))
        return cls(image, interior(warp_scan(scan.scan, image.grid, backend=backend, extend=True), backend))

    def of_atlas(self, atlas: Pyramid, scan_to_atlas: np.ndarray, backend: Backend) -> CoarseView:
        """Return the view of an atlas on this view's grid, through an affine map."""
        grid, transform = self.image.grid, Transform(scan_to_atlas)
        image = warp_scan(atlas.near(float(grid.spacing_mm.min()), scan_to_atlas), grid, transform, backend=backend)
        return CoarseView(image, interior(warp_scan(atlas.scan, grid, transform, backend=backend), backend))

    def correlation(self, other: CoarseView, backend: Backend) -> float:
        return detail_correlation(self.image.voxels, other.image.voxels, self.inside & other.inside, backend)


def alignment_findings(
    scan: Scan, aligned: Sequence[AlignedAtlas], job: Job, measures: dict[str, float], progress: Progress
) -> Iterator[Finding]:
    """Judge the scan against some atlases, and add to `measures`."""
    backend = job.backend
    pyramid, atlases = Pyramid(scan, backend), [(Pyramid(a.image, backend), a.scan_to_atlas) for a in aligned]
    view = CoarseView.of_scan(pyramid, backend)
    correlations = [view.correlation(view.of_atlas(atlas, affine, backend), backend) for atlas, affine in atlases]
    correlation = measures["likeness"] = float(np.median(correlations))
    if correlation >= _DOUBTFUL_SHARE:  # no library could make this doubtful
        return
    usual = measures["library_likeness"] = library_correlation(job, progress)
    usual *= _SYNTHESISED_SHARE if job.atlases.synthesised else 1
    if correlation >= max(_DOUBTFUL_SHARE * usual, _LEAST_CORRELATION):
        return
    figures = f"correlation {correlation:.2f}" + f", where {usual:.2f} is usual" * (len(job.library) > 1)
    convincing = max(max(correlations) + _TURNED_GAIN, _DOUBTFUL_SHARE * usual)
    if turn := _better_turn(pyramid, view, atlases[0][0], convincing, backend):
        yield Finding(
            "fail",
            "orientation",
            f"the scan seems to lie {turn}: it matches the atlases far better when turned. "
            "Correct the orientation in its header, or in the atlases' if theirs is wrong. If the subject did lie "
            "that way, as a fetus may, reorient the scan to the atlases first.",
        )
    elif correlation < -_LEAST_CORRELATION:
        if job.atlases.synthesised or job.settings.options(ContrastOptions).match == "always":
            advice = "which could not be synthesised from theirs. Use atlases of the scan's contrast."
        else:
            advice = (
                "and no atlases were synthesised in it. Set contrast.match=always, or use atlases of the scan's "
                "contrast."
            )
        text = f"the scan is dark where the atlases are bright ({figures}), so it has another contrast, {advice}"
        yield Finding("fail", "contrast", text)
    elif correlation < max(_FAILING_SHARE * usual, _LEAST_CORRELATION):
        yield Finding(
            "fail",
            "poor-fit",
            f"the scan does not look like the atlases ({figures}). Look for strong motion or other artefacts. Check "
            "that it shows the same anatomy, that its header has the right orientation and voxel size, and that it is "
            "masked or stripped only if they are.",
        )
    else:
        yield Finding(
            "warn", "weak-fit", f"the scan is unusually unlike the atlases ({figures}). Look at the labels closely."
        )


def _better_turn(
    scan: Pyramid, view: CoarseView, atlas: Pyramid, least_correlation: float, backend: Backend
) -> str | None:
    """Return the name of the half turn after which the scan is most like the atlas, if it is alike enough."""
    target, best = AffineTarget(scan, backend=backend), None
    for name, turns in _HALF_TURNS.items():
        for signs in turns:
            turned = target.register(atlas, rotation=np.diag(signs).astype(float))[0].affine
            correlation = view.correlation(view.of_atlas(atlas, turned, backend), backend)
            if correlation > least_correlation:
                best, least_correlation = name, correlation
    return best


def library_correlation(job: Job, progress: Progress) -> float:
    """Return how alike the library's own atlases are. That differs much between organs and between contrasts."""
    library, backend = job.library, job.backend
    names = library.ids[: _COMPARED_PAIRS + 1]
    if len(names) < 2:
        return _ASSUMED_CORRELATION

    def build() -> dict[str, np.ndarray]:
        pyramids = [Pyramid(standard_atlas(library.load(name)).image, backend) for name in names]
        found = []
        for fixed, moving in zip(pyramids, [*pyramids[1:], pyramids[0]], strict=True):
            progress.check()
            view = CoarseView.of_scan(fixed, backend)
            affine = AffineTarget(fixed, backend=backend).register(moving)[0].affine
            found.append(view.correlation(view.of_atlas(moving, affine, backend), backend))
        # The upper quartile, since one odd atlas spoils two of the pairs.
        return {"likeness": np.quantile(found, 0.75, keepdims=True)}

    key = [__version__, [library.atlas_hash(name) for name in names]]
    return float(Cache().fetch("library-likeness", 1, key, build, progress)["likeness"][0])
