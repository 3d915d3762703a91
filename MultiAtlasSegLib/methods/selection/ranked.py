"""Choosing the atlases that look most like the scan (Aljabar et al. 2009)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from MultiAtlasSegLib.context import Candidate, Job, Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.options import option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.methods.base import Selection

_ALJABAR = Citation(
    "aljabar",
    "Aljabar et al. 2009",
    "Aljabar P, et al. Multi-atlas based segmentation of brain images: atlas selection and its effect on accuracy. "
    "NeuroImage 46:726-738, 2009.",
)
_SHORTLIST = 3  # times `selection.count` go on from the affine alignment to the deformable ranking
_RANKING_ITERATIONS = (10,)
_MOST_MISFIT = 1.8  # times that of the second best atlas, since the best may be the scan's own subject
_FEWEST_ATLASES = 3


@dataclass(frozen=True)
class RankedSelection(Selection):
    """Ranks by local correlation, after a quick registration at low resolution.

    Of those that are then registered in full, it leaves out any that fit far worse than the best.
    """

    name, section = "ranked", "selection"
    sentence = "Only the atlases most similar to the scan were used, {count} at most [aljabar]."
    citations = (_ALJABAR,)

    count: int = option(20, "How many atlases ranked selection keeps at most.", minimum=1, maximum=1000)
    mirror: bool = option(False, "Let ranked selection also take mirrored atlases. That evens out left and right.")

    @classmethod
    def describe(cls, settings: Mapping[str, Any], details: Mapping[str, Any]) -> str:
        return cls.sentence.format(count=settings["count"])

    @property
    def mirrors(self) -> bool:
        return self.mirror

    def shortlist(self, subject: Subject, candidates: list[Candidate], job: Job, progress: Progress) -> list[Candidate]:
        if len(candidates) <= self.count:
            return candidates
        scan = Pyramid(Pyramid(subject.scan, job.backend).near(candidates[0].preview_mm), job.backend)
        target = CorrelationTarget(scan, iterations=_RANKING_ITERATIONS, backend=job.backend)

        def rate(candidate: Candidate) -> Candidate:
            return replace(
                candidate, similarity=target.register(candidate.preview, candidate.scan_to_atlas, progress)[1]
            )

        shortlist = _most_similar(candidates, max(_SHORTLIST * self.count, 30))
        return _most_similar(job.backend.map(rate, shortlist, progress), self.count)

    def select(self, subject: Subject, atlases: list[WarpedAtlas], job: Job, progress: Progress) -> list[WarpedAtlas]:
        by_id = {atlas.id: 1 - atlas.similarity for atlas in sorted(atlases, key=lambda atlas: atlas.similarity)}
        misfits = sorted(by_id.values())
        if len(misfits) <= _FEWEST_ATLASES:
            return atlases
        limit = max(_MOST_MISFIT * misfits[1], misfits[_FEWEST_ATLASES - 1])
        return [atlas for atlas in atlases if 1 - atlas.similarity <= limit]


def _most_similar(candidates: Sequence[Candidate], count: int) -> list[Candidate]:
    """Return the `count` most similar candidates, best first. Equal ones keep their order."""
    return sorted(candidates, key=lambda candidate: -candidate.similarity)[:count]
