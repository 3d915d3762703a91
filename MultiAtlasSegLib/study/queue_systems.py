"""The commands of SLURM, SGE, PBS and HTCondor: submitting a job, asking what became of it, and cancelling it.

dask-jobqueue writes the job scripts, but never asks a queue about a job, and only logs that one was refused.
"""

from __future__ import annotations

import contextlib
import getpass
import itertools
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

_ANSWER_SECONDS = 180.0  # sbatch itself retries for two minutes while the queue is full
_PARTING_SECONDS = 10.0  # once the run has ended
_LOG_BYTES = 4000
_LOG_LINES = 15

Phase = Literal["pending", "running", "ended"]


class QueueError(Exception):
    """One of the queue's commands failed. The text is what it said."""


@dataclass(frozen=True)
class JobState:
    """`ended` includes a job that stays listed after an error and will never run. `detail` is in the queue's words."""

    phase: Phase
    detail: str = ""


class QueueSystem:
    """One kind of queue. `submit_command` and `cancel_command` come from dask-jobqueue, which reads Dask's settings."""

    submitted_pattern: ClassVar[str] = r"(\d+)"
    log_patterns: ClassVar[tuple[str, ...]]

    def __init__(self, submit_command: Sequence[str], cancel_command: Sequence[str], log_folder: str | None) -> None:
        self.submit_command, self.cancel_command = list(submit_command), list(cancel_command)
        self.log_folder = Path(log_folder or ".").absolute()
        self.closing = threading.Event()  # once set, a command that hangs is soon given up

    def submit(self, script: str) -> str:
        """Submit a job script, and return the job's id."""
        try:
            with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="multiatlasseg-", suffix=".sh") as file:
                file.write(script)
                file.flush()
                return self._job_id(self._call([*self.submit_command, file.name]))
        except OSError as error:
            raise QueueError(f"the job's script cannot be written: {error}") from error

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """Return the states of the jobs that the queue lists, by id. Other jobs than `ids` may be among them."""
        raise NotImplementedError

    def cancel(self, ids: Sequence[str]) -> None:
        self._call([*self.cancel_command, *ids])

    def log_tail(self, job_id: str) -> tuple[Path, str] | None:
        """Return the first of a job's logs that is not empty, and its last lines."""
        for path in self._log_files(job_id):
            with contextlib.suppress(OSError), path.open("rb") as file:
                file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
                if text := file.read(_LOG_BYTES).decode(errors="replace").strip():
                    return path, "\n".join(text.splitlines()[-_LOG_LINES:])
        return None

    def _log_files(self, job_id: str) -> Iterator[Path]:
        for pattern in self.log_patterns:
            yield from sorted(self.log_folder.glob(pattern.format(id=job_id)))

    def _job_id(self, answer: str) -> str:
        if not (found := re.search(self.submitted_pattern, answer)):
            raise QueueError(f"{self.submit_command[0]} gave no job id: {answer.strip()}")
        return found[1]

    def _call(self, command: Sequence[str]) -> str:
        # A user's defaults for squeue would hide jobs. In its own session, a command outlives Ctrl-C, so that a job
        # that it has just submitted is known and can be cancelled.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
                errors="replace",
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise QueueError(f"{command[0]} cannot be run: {error.strerror}") from error
        start = time.monotonic()
        with process:
            while time.monotonic() - start < (_PARTING_SECONDS if self.closing.is_set() else _ANSWER_SECONDS):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    answer, complaint = process.communicate(timeout=0.2)
                    if process.returncode:
                        said = " ".join((complaint.strip() or answer).split())
                        raise QueueError(said or f"{command[0]} ended with code {process.returncode}")
                    return answer
            process.kill()
        raise QueueError(f"{command[0]} does not answer")


class Slurm(QueueSystem):
    submitted_pattern = r"(?m)^(?:Submitted batch job )?(\d+)(?:$|;| on cluster )"
    log_patterns = ("*-{id}.err", "*-{id}.out")
    _ENDED = frozenset(
        {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED"}
        | {"REVOKED", "SPECIAL_EXIT", "TIMEOUT"}
    )
    _NEVER_STARTS = re.compile("launch.failed.requeued.held|JobHoldMaxRequeue|DependencyNeverSatisfied")
    _cluster: tuple[str, ...] = ()  # where a directive sends the jobs to another cluster than the default

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        # By user, not by id: squeue fails on a single id that it has forgotten.
        options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r"]
        rows = (line.split("|", 2) for line in self._call(["squeue", *self._cluster, *options]).splitlines())
        return {row[0].strip(): self._state(row[1], row[2].strip()) for row in rows if len(row) == 3}

    def cancel(self, ids: Sequence[str]) -> None:
        super().cancel([*self._cluster, *ids])

    def _state(self, state: str, reason: str) -> JobState:
        detail = state if reason in ("None", "") else f"{state}, {reason}"
        if state in self._ENDED or self._NEVER_STARTS.search(reason):
            return JobState("ended", detail)
        return JobState("running" if state in ("RUNNING", "COMPLETING") else "pending", detail)

    def _job_id(self, answer: str) -> str:
        if found := re.search(r"(?m)^(?:Submitted batch job \d+ on cluster |\d+;)(\S+)", answer):
            self._cluster = (f"--clusters={found[1]}",)
        return super()._job_id(answer)

    def _log_files(self, job_id: str) -> Iterator[Path]:
        with contextlib.suppress(QueueError):  # directives may have put the logs anywhere
            shown = self._call(["scontrol", *self._cluster, "show", "job", job_id])
            for path in re.findall(r"(?m)^\s*Std(?:Err|Out)=(.+)$", shown):
                yield Path(path.replace("%J", job_id))
        yield from super()._log_files(job_id)


class GridEngine(QueueSystem):
    log_patterns = ("*.e{id}", "*.o{id}")

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """A row is: id, priority, name, user, state. sge_status(5) explains the state's letters."""
        rows = (line.split() for line in self._call(["qstat", "-u", getpass.getuser(), "-s", "prs"]).splitlines())
        return {row[0]: self._state(row[0], row[4]) for row in rows if len(row) > 4 and row[0] in ids}

    def _state(self, job_id: str, letters: str) -> JobState:
        if "E" in letters:
            reasons = []
            with contextlib.suppress(QueueError):
                reasons = re.findall(r"(?m)^error reason\s+\d+:\s*(.+)$", self._call(["qstat", "-j", job_id]))
            return JobState("ended", ", ".join([letters, *reasons[:1]]))
        return JobState("pending" if set(letters) & set("qsST") else "running", letters)


class Pbs(QueueSystem):
    log_patterns = ("{id}.*ER", "{id}.*OU", "*.e{id}", "*.o{id}")
    _PHASES: ClassVar[dict[str, Phase]] = {"R": "running", "E": "running", "C": "ended", "F": "ended"}

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        """A row is: id.server, name, user, time used, state, queue."""
        rows = (line.split() for line in self._call(["qstat"]).splitlines())
        return {
            row[0].partition(".")[0]: JobState(self._PHASES.get(row[-2], "pending"), f"state {row[-2]}")
            for row in rows
            if len(row) >= 6
        }


class HtCondor(QueueSystem):
    submitted_pattern = r"submitted to cluster (\d+)"
    log_patterns = ("worker-{id}.0.err", "worker-{id}.0.out", "worker-{id}.log")
    _STATES: ClassVar[dict[str, JobState]] = {
        "1": JobState("pending", "idle"),
        "2": JobState("running", "running"),
        "3": JobState("ended", "removed"),
        "4": JobState("ended", "completed"),
        "6": JobState("running", "transferring output"),
        "7": JobState("pending", "suspended"),
    }
    _HELD = "5"
    _PASSING_HOLDS = ("1", "15", "16")  # by condor_hold, submitted on hold, spooling its input

    def states(self, ids: Sequence[str]) -> dict[str, JobState]:
        columns = ["-autoformat", "ClusterId", "JobStatus", "HoldReasonCode", "HoldReason"]
        answer = self._call(["condor_q", *self._scheduler(), *ids, *columns])
        rows = (line.split(maxsplit=3) for line in answer.splitlines())
        return {row[0]: self._state(*row[1:]) for row in rows if len(row) == 4}

    def cancel(self, ids: Sequence[str]) -> None:
        super().cancel([*self._scheduler(), *ids])

    def _state(self, status: str, hold_code: str, hold_reason: str) -> JobState:
        if status == self._HELD:
            return JobState("pending" if hold_code in self._PASSING_HOLDS else "ended", f"held, {hold_reason}")
        return self._STATES.get(status, JobState("pending", f"status {status}"))

    def _scheduler(self) -> list[str]:
        """Return the options that send the jobs to another machine's queue."""
        flags = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}
        pairs = itertools.pairwise(self.submit_command)
        return [word for flag, value in pairs if flag in flags for word in (flags[flag], value)]


QUEUE_SYSTEMS: dict[str, type[QueueSystem]] = {"slurm": Slurm, "sge": GridEngine, "pbs": Pbs, "htcondor": HtCondor}
