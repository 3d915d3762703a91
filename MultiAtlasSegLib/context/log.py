"""The log of one run."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from MultiAtlasSegLib.core.images import LabelMap, Scan

_ABOUT_ATLASES = ("odd-atlas", "atlas-stripping-failed")


@dataclass(frozen=True)
class Finding:
    """Something doubtful about a result, in plain words.

    `labels` are the ids of the structures concerned. `place_mm` is a world point (RAS) at which to look, if any.
    """

    severity: Literal["warn", "fail"]
    code: str
    message: str
    labels: tuple[int, ...] = ()
    place_mm: tuple[float, float, float] | None = None

    def concerns(self, label: int) -> bool:
        """Tell whether it casts doubt on a structure. One that names none is about all, or warns of an atlas."""
        if self.labels:
            return label in self.labels
        return self.severity == "fail" or self.code not in _ABOUT_ATLASES


@dataclass
class RunLog:
    """What the stages leave for the result, besides labels. No stage reads it.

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
    def timing(self, stage: str, **methods: str) -> Iterator[None]:
        """Add a block's time to a stage's, and name the methods that run in it."""
        self.methods.update(methods)
        start = time.perf_counter()
        yield
        self.stage_seconds[stage] = self.stage_seconds.get(stage, 0.0) + time.perf_counter() - start
