"""Timing the start of a correction's training on this computer, to say how long the rest will take."""

from __future__ import annotations

import json
from pathlib import Path

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.progress import Event, Progress
from MultiAtlasSegSlicer.time_left import TimeLeft

_SAMPLE = 0.05  # the share of the training that is timed
_SKIPPING_SECONDS = 1.0  # what an earlier training finished passes within this time, and is no part of the sample


def time_training(progress: Progress, library: Path, settings: Path, request: Path, destination: Path) -> None:
    """Write the seconds of training that are left, as JSON: 0 if none. What is trained meanwhile stays in the cache.

    `request` is a JSON file with `structures`, `only`, `exclude` and `threads`.
    """
    from MultiAtlasSegLib.atlases.library import AtlasLibrary
    from MultiAtlasSegLib.kernels.backend import Backend
    from MultiAtlasSegLib.methods.registry import chosen_methods, resolved
    from MultiAtlasSegLib.pipeline.labelling import make_job
    from MultiAtlasSegLib.pipeline.segment import structure_codes
    from MultiAtlasSegLib.pipeline.settings import Settings
    from MultiAtlasSegLib.preprocessing.prepare import prepare_library

    asked = json.loads(request.read_bytes())
    atlases = AtlasLibrary(library).subset(only=asked["only"], exclude=asked["exclude"])
    backend = Backend.choose("auto", asked["threads"])
    atlases.prepare(backend, progress.part(0, 0.1, "Reading the atlases"))
    job = make_job(atlases, Settings.load(settings), backend, structure_codes(asked["structures"], atlases.table))
    job, _ = prepare_library(resolved(job), progress.part(0.1, 0.2))
    correction, seconds = chosen_methods(job.settings).correction, 0.0
    if correction is not None and correction.planning_share(job):
        sample = _Sample(progress.part(0.2, 1, "Timing the training"))
        try:
            correction.train(job, sample)
        except Cancelled:
            progress.check()
            seconds = sample.seconds_left
    destination.write_text(json.dumps(seconds), "ascii")


class _Sample(Progress):
    """A progress that cancels its work once it has seen enough of it."""

    def __init__(self, outer: Progress) -> None:
        super().__init__(self._hear)
        self.seconds_left = 0.0
        self._outer, self._time_left, self._skipped = outer, TimeLeft(), 0.0

    @property
    def cancelled(self) -> bool:
        return self._outer.cancelled or super().cancelled

    def _hear(self, event: Event) -> None:
        self._time_left.add(event.fraction)
        if self._time_left.elapsed_seconds < _SKIPPING_SECONDS:
            self._skipped = event.fraction
        self._outer.update((event.fraction - self._skipped) / _SAMPLE)
        if event.fraction >= self._skipped + _SAMPLE and (seconds := self._time_left.seconds):
            self.seconds_left = seconds
            self.cancel()
