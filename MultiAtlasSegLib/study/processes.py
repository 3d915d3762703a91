"""Worker processes on this machine. They talk through pipes, open no port, and end when their parent does.

`concurrent.futures` will not do: one dead worker breaks its whole pool, and its workers outlive a killed parent.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from MultiAtlasSegLib.core.errors import Cancelled, MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Event, Progress
from MultiAtlasSegLib.study.jobs import WORKER_LOST, Failure, Job, Outcome, State, attempt, describe_fault

_TRIES = 2
_POLL_SECONDS = 0.2
_GRACE_SECONDS = 2.0  # for a cancelled job to remove its temporary files
_REPORTED_STEP = 0.01


def run_in_processes(
    work: Callable[[State, Job, Progress], Outcome],
    jobs: Sequence[Job],
    setup: Callable[[], State],
    worker_count: int,
    progress: Progress,
) -> Iterator[tuple[Job, Outcome | Failure]]:
    """Yield each job with its outcome. A worker that dies is replaced, and its job is tried once more.

    If a worker cannot be started, the others go on without it.
    """
    waiting = deque(range(len(jobs)))
    tries: Counter[int] = Counter()
    workers: list[_Worker] = []
    done = 0

    def do_without(cause: str) -> int:
        if not workers:
            raise MultiAtlasSegError(f"a worker process {cause}. If memory is short, use fewer workers.")
        progress.warn(f"a worker process {cause}. The run goes on with {len(workers)}.")
        return len(workers)

    try:
        while done < len(jobs):
            while len(workers) < min(worker_count, len(jobs) - done):
                try:
                    workers.append(_Worker(work, setup))
                except OSError as error:  # a limit on processes, open files or memory
                    worker_count = do_without(f"could not be started: {error.strerror}")
            for worker in workers:
                if worker.ready and worker.index is None and waiting:
                    index = waiting.popleft()
                    tries[index] += 1
                    worker.give(index, jobs[index])
            readable = wait([worker.pipe for worker in workers], _POLL_SECONDS)
            progress.check()
            for worker in [worker for worker in workers if worker.pipe in readable]:
                kind, value = worker.receive()
                if kind == "lost":
                    workers.remove(worker)
                    _stop([worker])
                    if not worker.ready:
                        worker_count = do_without("died while it was starting")
                    if worker.index is not None and tries[worker.index] < _TRIES:
                        waiting.append(worker.index)
                        continue
                if kind in ("lost", "outcome") and worker.index is not None:
                    job, worker.index, worker.fraction = jobs[worker.index], None, 0.0
                    done += 1
                    yield job, WORKER_LOST if kind == "lost" else value
            progress.update((done + sum(worker.fraction for worker in workers)) / len(jobs))
    finally:
        _stop(workers)


class _Worker:
    """The parent's side of one process. `index` is the job that it runs, and `fraction` how far that has come."""

    def __init__(self, work: Callable[..., Any], setup: Callable[[], Any]) -> None:
        context = multiprocessing.get_context("spawn")  # forking a process that has run threads is unsafe
        self.pipe, far_pipe = context.Pipe()
        far_lifeline, self.lifeline = context.Pipe(duplex=False)
        self.process = context.Process(target=_serve, args=(far_pipe, far_lifeline, work, setup), daemon=True)
        self.process.start()
        far_pipe.close()
        far_lifeline.close()
        self.ready = False
        self.index: int | None = None
        self.fraction = 0.0

    def give(self, index: int, job: object) -> None:
        self.index = index
        with contextlib.suppress(OSError):  # it has died, which `receive` will find
            self.pipe.send(job)

    def receive(self) -> tuple[str, Any]:
        try:
            kind, value = self.pipe.recv()
        except (EOFError, OSError):
            return "lost", None
        if kind == "error":
            raise value
        self.ready = True
        if kind == "fraction":
            self.fraction = value
        return kind, value


def _stop(workers: Sequence[_Worker]) -> None:
    for worker in workers:
        with contextlib.suppress(OSError):
            worker.lifeline.send("stop")
        worker.pipe.close()
    deadline = time.monotonic() + _GRACE_SECONDS
    for worker in workers:
        worker.process.join(max(deadline - time.monotonic(), 0))
        worker.process.kill()
        worker.process.join()
        worker.lifeline.close()


def _serve(pipe: Connection, lifeline: Connection, work: Callable[..., Any], setup: Callable[[], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process, and the parent decides
    progress = Progress()

    def watch_parent() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
            progress.cancel()
            lifeline.recv()
        os._exit(1)  # the parent was killed: an orphan must not write beside the next run

    threading.Thread(target=watch_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError, Cancelled):  # the parent has hung up
        try:
            state = setup()
        except Exception as error:
            known = isinstance(error, MultiAtlasSegError)
            pipe.send(("error", error if known else MultiAtlasSegError(f"a worker failed: {describe_fault(error)}")))
            return
        pipe.send(("ready", None))
        while True:
            progress = Progress(_fraction_sender(pipe))
            pipe.send(("outcome", attempt(work, state, pipe.recv(), progress)))


def _fraction_sender(pipe: Connection) -> Callable[[Event], None]:
    sent = 0.0

    def send(event: Event) -> None:
        nonlocal sent
        if event.fraction >= sent + _REPORTED_STEP:
            sent = event.fraction
            try:
                pipe.send(("fraction", sent))
            except OSError:
                raise Cancelled("cancelled") from None

    return send
