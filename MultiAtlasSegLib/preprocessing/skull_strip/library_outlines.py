"""Which of the scan and the atlases have a skull."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.preprocessing.outline import Outline, trace_outline

_VERSION = 2


@dataclass(frozen=True)
class LibraryOutlines:
    """Each atlas's outline, and the median of them."""

    by_atlas: dict[str, Outline]
    typical: Outline

    @classmethod
    def trace(cls, job: Job, progress: Progress) -> Self:
        def traced(atlas_id: str) -> np.ndarray:
            def build() -> dict[str, np.ndarray]:
                return {"outline": np.array(astuple(trace_outline(job.atlases.load(atlas_id).image, job.backend)))}

            key = [job.library.atlas_hash(atlas_id), job.atlases.key]
            return Cache().fetch("outline", _VERSION, key, build, progress)["outline"]

        rows = np.array(job.backend.map(traced, job.library.ids, progress))
        by_atlas = {name: Outline(*row) for name, row in zip(job.library.ids, rows.tolist(), strict=True)}
        return cls(by_atlas, Outline(*np.median(rows, axis=0).tolist()))

    @property
    def stripped(self) -> list[str]:
        return [name for name, outline in self.by_atlas.items() if outline.is_stripped]

    @property
    def heads(self) -> list[str]:
        """All atlases with a skull. Among stripped ones, a borderline outline does not count; among heads, it does."""
        if self.typical.is_head:
            return [name for name, outline in self.by_atlas.items() if not outline.is_stripped]
        return [name for name, own in self.by_atlas.items() if own.is_head and own.has_skull_beside(self.typical)]
