"""Making ahead of time what a recipe derives or learns from a library."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from types import ModuleType

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.pipeline.job import Job
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stages.register import method_module


def train_library(job: Job, progress: Progress) -> list[str]:
    """Fill the cache with all that the job's stages would make at first use, and return what that is, in words.

    A stage's module takes part by having `train(job, progress)`, which returns what it made, or None.
    """
    stages = [stage for stage in _stages(job.settings) if hasattr(stage, "train")]
    # What learns labels every atlas from the others, which takes far longer than all else.
    weights = [20 if _learns(stage, job.settings) else 1 for stage in stages]
    made, total = [], sum(weights)
    for done, stage in enumerate(stages):
        made.append(stage.train(job, progress.part(sum(weights[:done]) / total, sum(weights[: done + 1]) / total)))
    progress.update(1)
    return [text for text in made if text]


def learns(settings: Settings) -> bool:
    """Tell whether a run learns from the atlases' labels, so that each fold of a validation must train anew."""
    return any(_learns(stage, settings) for stage in _stages(settings))


def _learns(stage: ModuleType, settings: Settings) -> bool:
    return hasattr(stage, "learns") and bool(stage.learns(settings))


def _stages(settings: Settings) -> Iterator[ModuleType]:
    def stage(name: str) -> ModuleType:
        return importlib.import_module(f"{__package__}.stages.{name}")

    yield from (stage("prepare"), stage("contrast"), method_module("registration", settings.registration.method))
    if settings.selection.method == "graph":
        yield stage("graph")
    if settings.fusion.method != "auto":
        yield method_module("fusion", settings.fusion.method)
    yield stage("correct")
