"""Keeping a cluster's queue jobs alive: replacing those that end, and telling a wait from a fault."""

from __future__ import annotations

import contextlib
import itertools
import textwrap
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.queue_systems import JobState, QueueError, QueueSystem

_MOST_DEATHS = 3  # in a row, of jobs whose worker never connected
_FIRST_PAUSE_SECONDS = 15.0  # before submitting again after a setback; it doubles
_LONGEST_PAUSE_SECONDS = 600.0
_REFUSED_SECONDS = 1800.0  # how long a queue that took jobs earlier may refuse all, as during a restart
_RECONNECT_SECONDS = 90.0  # for Dask to restart a worker that crashed, or for a requeued job to start again
_SLOW_START_SECONDS = 300.0
_UNLISTED = JobState("ended", "no longer in the queue")


@dataclass
class _QueueJob:
    id: str
    worker: str
    state: JobState | None = None  # None while the queue has not been asked, or does not answer
    joined: bool = False
    idle_since: float | None = None  # since when it has been running without a connected worker


class QueueJobs:
    """The jobs of one run. Call `tend` every few seconds, and `close` at the end.

    `script` returns the job script for a worker's name. `workers` returns the name of each worker that has ever
    joined, and whether it is connected now. `source` is the cluster file, for messages. `clock` returns seconds.
    """

    def __init__(
        self,
        system: QueueSystem,
        script: Callable[[str], str],
        workers: Callable[[], Mapping[str, bool]],
        source: Path,
        progress: Progress,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.system = system
        self._script, self._workers, self._source = script, workers, source
        self._progress, self._clock = progress, clock
        self._names = (f"multiatlasseg-{number}" for number in itertools.count())
        self._jobs: list[_QueueJob] = []
        self._deaths: list[_QueueJob] = []  # since a worker last joined or left
        self._any_accepted = self._any_joined = False
        self._pause, self._paused_until = _FIRST_PAUSE_SECONDS, 0.0
        self._refused_since: float | None = None
        self._said: set[str] = set()
        self._wait_said: set[str] = set()

    def tend(self, wanted: int) -> None:
        """Find out what became of the jobs, and submit up to `wanted`. Raise `SettingsError` if none can ever work."""
        self._ask_queue()
        working = self._notice_workers()
        for job in [job for job in self._jobs if job.worker not in working]:
            self._judge(job)
        if len(self._deaths) >= _MOST_DEATHS and not working:
            # A job that is starting may yet connect. So may a pending one, if the cluster file has worked before.
            hopeful = ("running", "pending") if self._any_joined else ("running",)
            if not any(job.state is None or job.state.phase in hopeful for job in self._jobs):
                raise SettingsError(
                    f"{len(self._deaths)} queue jobs in a row ended before their workers connected. Check 'python', "
                    f"'job_script_prologue' and 'interface' in {self._source}. {self._last_words()}"
                )
        else:
            self._submit(wanted)
        self._tell_of_wait(working)

    def close(self) -> None:
        """Cancel every job."""
        self.system.closing.set()
        ids, self._jobs = [job.id for job in self._jobs], []
        if not ids:
            return
        try:
            self.system.cancel(ids)
        except QueueError as error:  # some queues also fail on a job that has just ended
            with contextlib.suppress(QueueError):
                states = self.system.states(ids)
                ids = [each for each in ids if states.get(each, _UNLISTED).phase != "ended"]
            if ids:
                command = " ".join([*self.system.cancel_command, *ids])
                self._progress.warn(f"the queue jobs could not be cancelled ({error}). Run: {command}")

    def _ask_queue(self) -> None:
        if not self._jobs:
            return
        try:
            states = self.system.states([job.id for job in self._jobs])
        except QueueError as error:  # which says nothing about the jobs
            text = "The run goes on, but until it answers, a job that has died is neither noticed nor replaced."
            self._warn_once("unanswered", f"the queue cannot be asked about its jobs ({error}). {text}")
            states = None
        for job in self._jobs:
            job.state = None if states is None else states.get(job.id, _UNLISTED)

    def _notice_workers(self) -> set[str]:
        """Note whose workers have joined, and return the names of those that are connected."""
        workers = self._workers()
        for job in self._jobs:
            if job.worker in workers and not job.joined:
                job.joined = self._any_joined = True
                self._deaths.clear()
            if workers.get(job.worker):
                job.idle_since = None
        return {name for name, connected in workers.items() if connected}

    def _judge(self, job: _QueueJob) -> None:
        """Decide what to do about a job whose worker is not connected."""
        now, phase = self._clock(), job.state and job.state.phase
        if phase == "pending":  # perhaps again, after it was pre-empted
            job.idle_since = None
        elif job.state is not None and phase == "ended":
            self._drop(job)
            self._record_end(job, job.state.detail)
        elif job.idle_since is None:
            job.idle_since = now
        elif job.joined and now - job.idle_since > _RECONNECT_SECONDS:
            self._progress.note(f"Queue job {job.id} has lost its worker, and is cancelled.")
            self._drop(job)
        elif phase == "running" and now - job.idle_since > _SLOW_START_SECONDS and "slow" not in self._said:
            text = f"queue job {job.id} has run for {_SLOW_START_SECONDS / 60:.0f} minutes without connecting."
            self._warn_once("slow", f"{text} {self._quote_log(job) or ''}".strip())

    def _record_end(self, job: _QueueJob, detail: str) -> None:
        if job.joined:
            self._progress.note(f"Queue job {job.id} has ended ({detail}).")
            self._paused_until = 0.0  # its place under a limit is free, and so is a node that works
            self._deaths.clear()
            return
        self._deaths.append(job)
        self._warn_once("death", f"queue job {job.id} ended before its worker connected ({detail}).")
        if len(self._deaths) >= _MOST_DEATHS and self._clock() >= self._paused_until:
            self._back_off()
            if any(self._workers().values()) and "deaths" not in self._said:
                text = f"some queue jobs end before their workers connect; the others go on. {self._last_words()}"
                self._warn_once("deaths", text)

    def _drop(self, job: _QueueJob) -> None:
        self._jobs.remove(job)
        if job.state is not _UNLISTED:  # a job in an error state stays in the queue
            with contextlib.suppress(QueueError):
                self.system.cancel([job.id])

    def _submit(self, wanted: int) -> None:
        while len(self._jobs) < wanted and self._clock() >= self._paused_until and not self.system.closing.is_set():
            name = next(self._names)
            try:
                self._jobs.append(_QueueJob(self.system.submit(self._script(name)), name))
            except QueueError as error:
                self._refused(error)
                return
            self._any_accepted, self._refused_since = True, None
            if len(self._deaths) < _MOST_DEATHS:
                self._pause = _FIRST_PAUSE_SECONDS

    def _refused(self, error: QueueError) -> None:
        now = self._clock()
        if self._jobs or self._refused_since is None:
            self._refused_since = now
        if not self._any_accepted or now - self._refused_since > _REFUSED_SECONDS:
            raise SettingsError(f"the queue refused a job from {self._source}: {error}") from error
        meanwhile = f"The run goes on with {_jobs(len(self._jobs))}, and" if self._jobs else "The run"
        self._warn_once("refused", f"the queue refused a job ({error}). {meanwhile} will try again later.")
        self._back_off()

    def _back_off(self) -> None:
        self._paused_until = self._clock() + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    def _tell_of_wait(self, working: Collection[str]) -> None:
        """Say why nothing is being computed, once for each reason."""
        if working:
            self._wait_said.clear()
            return
        reasons = Counter(job.state.detail for job in self._jobs if job.state and job.state.phase == "pending")
        if not reasons.keys() <= self._wait_said:
            self._wait_said.update(reasons)
            waits = "waits" if reasons.total() == 1 else "wait"
            self._progress.note(f"{_jobs(reasons.total())} {waits} in the queue ({'; '.join(reasons)}).")

    def _last_words(self) -> str:
        """Return the state and the log of one of the jobs that died: the earliest, whose log has had time to arrive."""
        latest = self._deaths[-_MOST_DEATHS:]
        job, log = next(((job, log) for job in latest if (log := self._quote_log(job))), (latest[0], None))
        missing = f"It left no log in {self.system.log_folder}: set 'log_directory' to a folder that the nodes share."
        return f"Job {job.id}: {job.state.detail if job.state else 'ended'}. {log or missing}"

    def _quote_log(self, job: _QueueJob) -> str | None:
        found = self.system.log_tail(job.id)
        return None if found is None else f"Its log, {found[0]}, ends:\n{textwrap.indent(found[1], '    ')}"

    def _warn_once(self, kind: str, text: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._progress.warn(text)


def _jobs(count: int) -> str:
    return f"{count} job{'s' * (count != 1)}"
