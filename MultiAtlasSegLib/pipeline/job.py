"""What the stages of one run share."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.settings import Settings

# (atlas, a first `scan_to_atlas`, progress) -> `scan_to_atlas`. It is called from several threads at once.
Registrar = Callable[[Atlas, Transform, Progress], Transform]


@dataclass(frozen=True, eq=False)
class Subject:
    """The scan to label, and what came with it. All lie on one grid, in the input scan's world.

    `initial_labels` are codes. `rotation` (3x3) is a guess at how scan directions turn into the atlases'.
    """

    scan: Scan
    second_channel: Scan | None = None
    mask: LabelMap | None = None
    initial_labels: LabelMap | None = None
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))


@dataclass(frozen=True)
class Finding:
    """Something doubtful about a result, in plain words. `labels` are the ids of the structures concerned."""

    severity: Literal["warn", "fail"]
    code: str
    message: str
    labels: tuple[int, ...] = ()


@dataclass
class RunLog:
    """What the stages leave for the result, besides labels.

    `methods` names what ran, by stage. `details` goes into run.json as it is. Each of `images`, on any grid of the
    scan's world, is brought to the input's grid and written as NAME.nii.gz. Each of `files` writes one more output,
    given its path; the key is that path inside the output folder.
    """

    methods: dict[str, str] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    images: dict[str, Scan | LabelMap] = field(default_factory=dict)
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    stage_seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + time.perf_counter() - start


@dataclass(frozen=True, eq=False)
class Job:
    """How a subject is to be labelled. A stage that changes this returns a changed copy, which shares the log.

    `load_atlas` gives an atlas ready to register: cropped, with intensities from 0 to 1. A stage that alters the
    atlases wraps it, and adds to `atlas_key` all that the change depends on, since caches are keyed by that.
    `structures` are codes; none means all. `reuse` may wrap the registrar, to keep its results.
    """

    library: AtlasLibrary
    settings: Settings
    backend: Backend
    load_atlas: Callable[[str], Atlas]
    structures: tuple[int, ...] = ()
    atlas_key: tuple[str, ...] = ()
    reuse: Callable[[Registrar, Subject, Job], Registrar] | None = None
    log: RunLog = field(default_factory=RunLog)
