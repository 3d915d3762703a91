"""What a few atlases, fitted to each other, tell of a library's anatomy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.mirroring import mirrored
from MultiAtlasSegLib.atlases.probes import Probe
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.kernels.backend import Backend

_VERSION = 2
_ASSUMED_CORRELATION = 0.5  # between the atlases of a library that has only one
_LONE_OVERLAP = 0.6  # likewise
_FOCUSED_SHARE = 0.5
_FAIR_OVERLAP, _FAIR_CORRELATION = 0.85, 0.75  # of what unmirrored atlases reach


@dataclass(frozen=True)
class Anatomy:
    """The medians over pairs of atlases, after an affine fit of the labelled region.

    `correlation` is that of their images' detail, and `overlap` the mean Dice of their labels. The `mirrored` ones are
    with one of the pair reflected and its sides exchanged. `region_share` is how much of an atlas the region fills.
    `thickness_mm` is that of a typical structure: the radius of a ball with its ratio of volume to surface.
    """

    correlation: float
    overlap: float
    mirrored_correlation: float
    mirrored_overlap: float
    region_share: float
    thickness_mm: float

    @property
    def is_focused(self) -> bool:
        """Whether the atlases show far more than what they label, as a chest around a heart."""
        return self.region_share < _FOCUSED_SHARE

    @property
    def is_symmetric(self) -> bool:
        """Whether a reflected atlas fits the others about as well as they fit each other."""
        return (
            self.mirrored_overlap >= _FAIR_OVERLAP * self.overlap > 0
            and self.mirrored_correlation >= _FAIR_CORRELATION * self.correlation
        )


def probe_ids(volumes_mm3: Mapping[str, np.ndarray], count: int) -> list[str]:
    """Return up to `count` atlases, spread over the sizes of the better labelled ones. The most typical comes first."""
    counts = {name: np.count_nonzero(volumes[1:]) for name, volumes in volumes_mm3.items()}
    full = [name for name in counts if counts[name] >= 0.9 * np.median(list(counts.values()))]
    full.sort(key=lambda name: volumes_mm3[name][1:].sum())
    count = min(count, len(full))
    places = sorted(range(count), key=lambda place: abs(2 * place + 1 - count))
    return [full[(2 * place + 1) * len(full) // (2 * count)] for place in places]


def measure_anatomy(
    hashes: Mapping[str, str], load: Callable[[str], Atlas], table: LabelTable, backend: Backend, progress: Progress
) -> Anatomy:
    """Fit each of some atlases, given by id with their hashes, to the next. The outcome is cached."""

    def build() -> dict[str, np.ndarray]:
        atlases = [standard_atlas(load(name)) for name in hashes]
        probes = backend.map(lambda atlas: Probe(atlas, backend), atlases, progress.silent())

        def pair(place: int) -> Sequence[float]:
            probe, other, figures = probes[place], probes[place - 1], []
            for atlas in (other.atlas, mirrored(other.atlas, table)):
                centre = other.centre * (-1 if atlas.mirrored else 1, 1, 1)
                fit = probe.fit(Pyramid(atlas.image, backend), centre, np.eye(3) * other.size_mm / probe.size_mm)
                figures += [fit.correlation, probe.overlap(atlas.labels, fit)]
            share = probe.atlas.image.grid.size / atlases[place].image.grid.size
            return *figures, share, _thickness_mm(probe.atlas.labels)

        figures = np.median(backend.map(pair, range(len(probes)), progress.silent()), axis=0)
        if len(probes) == 1:
            figures[:2] = _ASSUMED_CORRELATION, _LONE_OVERLAP
        return {"figures": figures}

    key = [list(hashes.values()), table.mirror_codes().tolist(), backend.name]
    return Anatomy(*Cache().fetch("anatomy", _VERSION, key, build, progress)["figures"].tolist())


def _thickness_mm(labels: LabelMap) -> float:
    voxels = np.bincount(labels.voxels.ravel())
    faces_per_mm = np.zeros(len(voxels))
    for axis, spacing_mm in enumerate(labels.grid.spacing_mm):
        codes = np.moveaxis(labels.voxels, axis, 0)
        differ = codes[1:] != codes[:-1]
        for side in (codes[1:], codes[:-1]):
            faces_per_mm += np.bincount(side[differ], minlength=len(voxels)) / spacing_mm
    present = np.flatnonzero(voxels[1:]) + 1
    # Voxels' faces overstate a smooth surface by a half.
    return float(np.median(4.5 * voxels[present] / np.maximum(faces_per_mm[present], 1e-6)))
