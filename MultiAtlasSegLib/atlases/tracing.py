"""Whether a structure that an atlas lacks was left untraced there, or is truly absent.

It counts as untraced if it is a regular part of the anatomy, and the atlas's image shows it: it is of some size, about
as large in all atlases that have it, and looks the same once one of those is registered to the atlas that lacks it.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.extents import Extent
from MultiAtlasSegLib.atlases.probes import Probe
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.atlases.summary import AtlasSummary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import first_names
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.histograms import equalized
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.similarity import LocalCorrelation
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend

_VERSION = 1
_LEAST_VOXELS = 30  # a smaller structure can be missed by a tracer who looks for it
_LEAST_SIZE = 0.2  # of the median among the atlases that have it; what dwindles below can also vanish
_COMPARED_VOXELS = 400_000
_ITERATIONS = (10, 10, 4)
_LEAST_CORRELATION = 0.4  # as a share of that over all the labels
_MOST_DIFFERENCE = 0.8  # of the mean intensities, in standard deviations over all the labels
_LEAST_SPREAD = 0.1  # of intensities from 0 to 1


@dataclass(frozen=True)
class Tracing:
    """By atlas, the codes that it lacks: those taken as `untraced`, and those taken as `absent`."""

    untraced: Mapping[str, frozenset[int]]
    absent: Mapping[str, frozenset[int]]
    ids: tuple[str, ...]
    table: LabelTable

    def abstains_on(self, atlas_id: str, *, mirrored: bool = False) -> frozenset[int]:
        codes = self.untraced.get(atlas_id, frozenset())
        return frozenset(self.table.mirror_codes()[list(codes)].tolist()) if mirrored and codes else codes

    def assumptions(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield what was assumed, in words, each after the ids of the atlases that it concerns."""
        for lacking, own, other, effect in (
            (self.untraced, "untraced", "absent", "those atlases have no vote on it"),
            (self.absent, "absent", "untraced", "those atlases vote against it"),
        ):
            groups: dict[tuple[str, ...], list[str]] = {}
            for code in sorted(frozenset().union(*lacking.values())):
                label = self.table.by_code(code)
                atlases = tuple(name for name in lacking if code in lacking[name])
                groups.setdefault(atlases, []).append(f"{label.name} ({label.id})")
            for atlases, names in groups.items():
                having = [name for name in self.ids if name not in atlases]
                is_rare = len(having) < len(atlases)
                where = f"only in {first_names(having)}" if is_rare else f"not in {first_names(atlases)}"
                subject = f"{first_names(names)} {'is' if len(names) == 1 else 'are'}"
                fact = f"{subject} missing from {len(atlases)} of {len(self.ids)} atlases: {where}."
                advice = f"If it is {other}, write that in the column when_missing of labels.tsv."
                yield atlases, f"{fact} That is taken as {own}, so {effect}. {advice}"


def judge_tracing(
    summaries: Mapping[str, AtlasSummary],
    table: LabelTable,
    shown: Callable[[str, str], np.ndarray],
    backend: Backend,
    progress: Progress,
) -> Tracing:
    """Sort what each atlas lacks. `shown(tracer, other)` is `shown_structures` for two atlases, given by id."""
    ids = list(summaries)
    volumes = np.array([summary.volumes_mm3 for summary in summaries.values()])
    voxel_mm3 = np.median([summary.grid.voxel_volume_mm3 for summary in summaries.values()])
    has = volumes > 0
    lacks = ~has & has.any(axis=0) & (np.arange(table.code_count) > 0)
    said = np.array(["", *(label.when_missing or "" for label in table)])
    is_open = np.zeros(table.code_count, bool)
    for code in np.flatnonzero(lacks.any(axis=0) & (said == "")):
        sizes = volumes[has[:, code], code]
        is_open[code] = np.quantile(sizes, 0.1) >= max(_LEAST_SIZE * np.median(sizes), _LEAST_VOXELS * voxel_mm3)

    def untraced(place: int) -> frozenset[int]:
        found, wanted = lacks[place] & (said == "untraced"), lacks[place] & is_open
        while wanted.any():
            unlike = np.abs(volumes[:, 1:] - volumes[place, 1:])[:, has[place, 1:]].sum(axis=1)
            tracer = int(np.lexsort((unlike, -(has & wanted).sum(axis=1)))[0])
            found |= wanted & has[tracer] & shown(ids[tracer], ids[place])
            wanted &= ~has[tracer]
        return frozenset(np.flatnonzero(found).tolist())

    places = np.flatnonzero(lacks.any(axis=1)).tolist()
    judged = dict(zip(places, backend.map(untraced, places, progress.silent()), strict=True))
    absent = {ids[place]: frozenset(np.flatnonzero(lacks[place]).tolist()) - judged[place] for place in places}
    return Tracing({ids[n]: codes for n, codes in judged.items() if codes}, absent, tuple(ids), table)


def shown_structures(
    load: Callable[[], tuple[Atlas, Atlas]],
    hashes: tuple[str, str],
    extents: tuple[Extent, Extent],
    code_count: int,
    backend: Backend,
) -> np.ndarray:
    """Tell, by code, whether a second atlas's image looks as a first one's does in the first one's structures."""

    def build() -> dict[str, np.ndarray]:
        tracer, other = map(standard_atlas, load())
        probe, image = Probe(tracer, backend), Pyramid(equalized(other.image, backend), backend)
        start = probe.fit(image, extents[1].centre, np.eye(3) * extents[1].size_mm / extents[0].size_mm).atlas_to_scan
        fixed = probe.pyramid.with_about(_COMPARED_VOXELS)
        target = CorrelationTarget(Pyramid(fixed, backend), iterations=_ITERATIONS, backend=backend)
        transform = target.register(image, Transform(start))[0]
        level = image.near(float(fixed.grid.spacing_mm.min()), start)
        warped = warp_scan(level, fixed.grid, transform, backend=backend).voxels
        codes = warp_labels(probe.atlas.labels, fixed.grid, backend=backend).voxels
        labelled = codes != 0
        counts = np.maximum(np.bincount(codes[labelled], minlength=code_count), 1)
        correlation = LocalCorrelation(fixed.voxels, backend=backend).map(warped)[labelled]
        own, theirs = (
            warp_scan(atlas.image, fixed.grid, way, backend=backend).voxels[labelled]
            for atlas, way in ((tracer, Transform()), (other, transform))
        )
        ends = [np.percentile(values, (25, 50, 75)) for values in (own, theirs)]
        gain = np.ptp(ends[0]) / max(np.ptp(ends[1]), 1e-3)
        difference = ((theirs - ends[1][1]) * gain - (own - ends[0][1])) / max(own.std(), _LEAST_SPREAD)
        correlation /= max(correlation.mean(), 0.05)
        means = [np.bincount(codes[labelled], values, code_count) / counts for values in (correlation, difference)]
        return {"figures": np.stack(means)}

    correlation, difference = Cache().fetch("tracing", _VERSION, [hashes, code_count, backend.name], build, Progress())[
        "figures"
    ]
    return np.asarray((correlation >= _LEAST_CORRELATION) & (np.abs(difference) <= _MOST_DIFFERENCE))
