"""How a subject is to be labelled, and what comes of it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context.atlas_set import AtlasSet
from MultiAtlasSegLib.context.log import RunLog
from MultiAtlasSegLib.context.subject import Subject
from MultiAtlasSegLib.core.atlas import Fused, WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.options import Options
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.regridding import fused_on_grid
from MultiAtlasSegLib.kernels.backend import Backend

SomeOptions = TypeVar("SomeOptions", bound=Options)


class JobSettings(Protocol):
    """What the stages need of `Settings`. That class is made from the methods, so they cannot import it."""

    @classmethod
    def recipe(cls, name: str) -> Self: ...

    def __getitem__(self, key: str) -> Any: ...

    def options(self, kind: type[SomeOptions]) -> SomeOptions: ...

    def with_values(self, values: Mapping[str, Any]) -> Self: ...

    def cache_key(self, *, without: Collection[str] = ()) -> object: ...


class Labeller(Protocol):
    """The whole pipeline, as it is handed to a method that trains."""

    def label(self, subject: Subject, job: Job, progress: Progress) -> Labelling:
        """Label a subject."""

    def label_held_out(
        self,
        job: Job,
        atlas_id: str,
        progress: Progress,
        *,
        without: Iterable[str] = (),
        alter: Callable[[Scan], Scan] | None = None,
    ) -> Labelling:
        """Label one of the job's atlases from the others, less those in `without`. `alter` changes its image first."""


@dataclass(frozen=True, eq=False)
class Job:
    """How a subject is to be labelled. A stage that changes this returns a changed copy, which shares the log.

    `structures` are codes; none means all. `mirrors` says that the selection also takes mirrored atlases. A job that
    `keeps_registrations` caches them, where other recipes and folds find them.
    """

    atlases: AtlasSet
    settings: JobSettings
    backend: Backend
    labeller: Labeller
    structures: tuple[int, ...] = ()
    mirrors: bool = False
    keeps_registrations: bool = False
    log: RunLog = field(default_factory=RunLog)

    @property
    def library(self) -> AtlasLibrary:
        return self.atlases.library

    @property
    def key(self) -> object:
        """All that a scan's labels depend on, besides the scan."""
        return [self.library.content_hash, self.settings.cache_key(), list(self.structures)]

    def second_channel(self, subject: Subject) -> Scan | None:
        """Return a subject's second channel, if every atlas has one to compare it with."""
        return subject.second_channel if subject.second_channel and self.library.has_second_channel else None

    def with_values(self, values: Mapping[str, Any]) -> Job:
        """Return the job with some settings changed."""
        return replace(self, settings=self.settings.with_values(values))


@dataclass(frozen=True, eq=False)
class Labelling:
    """The outcome on the working grid, which is `subject`'s, with the job as the stages resolved it.

    `whole` is the subject before it was cropped to the wanted structures. Labels that were warped from a template
    bring their own `soft_volumes`, by code, as a function of a mask or None.
    """

    subject: Subject
    atlases: Sequence[WarpedAtlas]
    fused: Fused
    job: Job
    whole: Subject
    soft_volumes: Callable[[Scan | None], np.ndarray] | None = None

    @property
    def codes(self) -> np.ndarray:
        """The fused codes, with those that were not asked for as background."""
        return self._wanted(self.fused.labels)

    def codes_on(self, grid: Grid) -> LabelMap:
        """Return `codes` on another grid of the subject's world."""
        codes = fused_on_grid(self.fused, self.subject.scan.grid, grid, self.job.backend)
        return codes.with_voxels(self._wanted(codes.voxels))

    def _wanted(self, codes: np.ndarray) -> np.ndarray:
        return codes * np.isin(codes, self.job.structures) if self.job.structures else codes
