"""Whether an atlas is faulty. One that merely suits this scan less, being younger or smaller, is not."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.probes import Probe
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.context import Finding, Job
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.progress import Progress

_VERSION = 1
_FEWEST_FOR_MEDIAN = 3
_ODD_SHARE = 0.8  # of the median atlas's agreement, or of its fit
_ODD_SPREADS = 5.0
_MOST_LEFT_OUT = 0.25  # of the library; where the selection leaves out more, being left out says nothing
_PEERS = 3
_FAULTY_CORRELATION, _FAULTY_OVERLAP = 0.4, 0.8  # of what its peers reach with each other


def odd_atlas_findings(
    atlases: Sequence[WarpedAtlas], agreement: np.ndarray, job: Job, progress: Progress
) -> Iterator[Finding]:
    """Name each atlas that does far worse than the others on this scan, and that fits no other atlas either.

    `agreement` is each one's mean Dice with the result.
    """
    if len(job.library) < _FEWEST_FOR_MEDIAN or len(atlases) < _FEWEST_FOR_MEDIAN:
        return
    is_suspect = _far_below(np.array([atlas.similarity for atlas in atlases])) | _far_below(agreement)
    suspects = [atlas.id for atlas, suspect in zip(atlases, is_suspect, strict=True) if suspect]
    left_out = sorted(set(job.library.ids) - {atlas.id for atlas in atlases})
    suspects += left_out if len(left_out) <= _MOST_LEFT_OUT * len(job.library) else ()
    for name in dict.fromkeys(suspects):
        (correlation, overlap), (usual_correlation, usual_overlap) = _fits(name, job, progress)
        if correlation < _FAULTY_CORRELATION * usual_correlation:
            fault = "registers badly, to the scan and to the other atlases: its correlation with them is"
            own, theirs = correlation, usual_correlation
        elif overlap < _FAULTY_OVERLAP * usual_overlap:
            fault = "disagrees with the others, on the scan and on their own images: its Dice with them is"
            own, theirs = overlap, usual_overlap
        else:
            continue
        advice = "Check its image and labels, or exclude it."
        yield Finding("warn", "odd-atlas", f"atlas {name} {fault} {own:.2f}, against {theirs:.2f}. {advice}")


def _far_below(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        return np.zeros(len(values), bool)
    usual = np.nanmedian(values)
    return np.asarray(values < min(_ODD_SHARE * usual, usual - _ODD_SPREADS * np.nanmedian(np.abs(values - usual))))


def _fits(name: str, job: Job, progress: Progress) -> np.ndarray:
    """Return an atlas's best correlation and Dice with its peers in size, then their median ones with each other."""
    library, backend = job.library, job.backend
    sizes_mm = {other: extent.size_mm for other, extent in library.extents().items()}
    peers = sorted(set(library.ids) - {name}, key=lambda other: (abs(sizes_mm[other] - sizes_mm[name]), other))[:_PEERS]

    def build() -> dict[str, np.ndarray]:
        own, *others = (Probe(standard_atlas(library.load(each)), backend) for each in (name, *peers))

        def fitted(probe: Probe, other: Probe) -> list[float]:
            progress.check()
            fit = probe.fit(other.pyramid, other.centre, np.eye(3) * other.size_mm / probe.size_mm)
            return [fit.correlation, probe.overlap(other.atlas.labels, fit)]

        best = np.max([fitted(other, own) for other in others], axis=0)
        usual = np.median([fitted(*pair) for pair in itertools.combinations(others, 2)], axis=0)
        return {"figures": np.array([best, usual])}

    key = [[library.atlas_hash(each) for each in (name, *peers)], backend.name]
    return Cache().fetch("atlas-fit", _VERSION, key, build, progress)["figures"]
