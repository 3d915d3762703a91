"""A library as a training set: each atlas with an initial segmentation in which its own labels had no part."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from MultiAtlasSegLib.atlases.cache import Cache
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.standard import standard_atlas
from MultiAtlasSegLib.context import AtlasSet, Job, JobSettings, RunLog, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.fusion.joint import JointFusion

_VERSION = 2
_MOST_ATLASES = 15  # each costs a registration for every atlas that is corrected
_ABSENT_MM3 = 1e-3


def fast_labels(subject: Subject, job: Job, progress: Progress) -> LabelMap:
    """Return the `fast` recipe's codes for a subject. The job's own settings have no part in it."""
    fast = replace(job, settings=_fast_settings(job), keeps_registrations=False, log=RunLog())
    labelling = job.labeller.label(subject, fast, progress)
    return LabelMap(labelling.codes, labelling.subject.scan.grid)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """A library's atlases as they are, whatever a run does to them for its scan. `structures` are codes.

    The initial segmentations are those `given` in the library, or else the `fast` recipe's from the other atlases.
    Of `job`, only the backend and the labeller count.
    """

    library: AtlasLibrary
    structures: tuple[int, ...]
    given: bool
    job: Job

    @property
    def backend(self) -> Backend:
        return self.job.backend

    @cached_property
    def key(self) -> object:
        """All that the initial segmentations depend on."""
        tool = "given" if self.given else _fast_settings(self.job).cache_key(without=["lddmm"])
        return [_VERSION, self.library.content_hash, list(self.structures), tool, self.backend.name]

    @cached_property
    def ids(self) -> Sequence[str]:
        """The atlases that are learned from: those that traced the structures; of a large library, an even spread."""
        tracing = self.library.tracing(self.backend)
        lacking = {name: len(tracing.abstains_on(name) & set(self.structures)) for name in self.library.ids}
        return evenly([name for name in lacking if lacking[name] == min(lacking.values())], _MOST_ATLASES)

    @cached_property
    def reference(self) -> str:
        """The atlas whose structures have the most typical volumes."""
        volumes = np.array([self.library.summary(name).volumes_mm3[list(self.structures)] for name in self.ids])
        logs = np.log(volumes + _ABSENT_MM3)
        return self.ids[int(np.abs(logs - np.median(logs, axis=0)).sum(axis=1).argmin())]

    def plain(self, atlas_id: str) -> Atlas:
        return replace(standard_atlas(self.library.load(atlas_id)), initial_labels=None)

    def segmented(self, atlas_id: str, progress: Progress) -> Atlas:
        """Return an atlas with its initial segmentation."""
        atlas = standard_atlas(self.library.load(atlas_id))
        if self.given:
            return atlas
        initial = self.initial_labels(atlas_id, progress)
        return replace(atlas, initial_labels=on_grid(initial, atlas.image.grid, self.backend))

    def initial_labels(self, atlas_id: str, progress: Progress) -> LabelMap:
        """Return an atlas's initial segmentation, on some grid of its world."""
        if self.given and (labels := self.library.load(atlas_id).initial_labels) is not None:
            return labels

        def build() -> dict[str, np.ndarray]:
            others, backend = self.library.subset(exclude=[atlas_id]), self.backend.serial
            subject = Subject(self.library.load(atlas_id).image)
            if not any(others.summary(name).volumes_mm3[list(self.structures)].any() for name in others.ids):
                return {"codes": np.zeros((2, 2, 2), np.uint16), "index2world": subject.scan.grid.index2world}
            job = replace(self.job, atlases=AtlasSet(others), backend=backend, structures=self.structures)
            labels = fast_labels(subject, job, progress.silent())
            return {"codes": labels.voxels, "index2world": labels.grid.index2world}

        stored = self.fetch("lddmm-initial", [atlas_id], build, progress)
        return LabelMap(stored["codes"], Grid(stored["codes"].shape, stored["index2world"]))

    def fetch(
        self, kind: str, key: object, build: Callable[[], Mapping[str, np.ndarray]], progress: Progress
    ) -> Mapping[str, np.ndarray]:
        """Return something learned from this set. `key` holds whatever else it depends on."""
        return Cache().fetch(kind, _VERSION, [self.key, key], build, progress.part(0, 0))


def evenly(ids: Sequence[str], count: int) -> list[str]:
    """Return at most `count` of the ids, spread over them all."""
    return [ids[place * len(ids) // min(count, len(ids))] for place in range(min(count, len(ids)))]


def _fast_settings(job: Job) -> JobSettings:
    return job.settings.recipe("fast").with_values({"fusion.method": JointFusion.name})
