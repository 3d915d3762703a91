"""Choosing the atlases that look most like the scan (Aljabar et al. 2009)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from MultiAtlasSegLib.context import Candidate, Job, Subject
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


@dataclass(frozen=True)
class RankedSelection(Selection):
    """Ranks by local correlation, after a quick registration at low resolution."""

    name, section = "ranked", "selection"
    sentence = "Only the atlases most similar to the scan were used, {count} at most [aljabar]."
    citations = (_ALJABAR,)

    count: int = option(20, "How many atlases ranked selection keeps.", minimum=1, maximum=1000)
    mirror: bool = option(True, "Let ranked selection also take left-right mirrored atlases, where the labels pair up.")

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


def _most_similar(candidates: Sequence[Candidate], count: int) -> list[Candidate]:
    """Return the `count` most similar candidates, best first. Equal ones keep their order."""
    return sorted(candidates, key=lambda candidate: -candidate.similarity)[:count]
