"""Jobs on a Dask cluster: one that is running, or one started through a job queue. Dask reruns a lost worker's job."""

import asyncio
import contextlib
import importlib
import queue
import shlex
import shutil
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

from MultiAtlasSegLib.core.errors import InputError, MultiAtlasSegError, SettingsError, nearest_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.cluster_file import ClusterFile, read_cluster_file
from MultiAtlasSegLib.study.jobs import WORKER_LOST, Failure, Job, Outcome, State, attempt, describe_fault
from MultiAtlasSegLib.study.queue_jobs import QueueJobs
from MultiAtlasSegLib.study.queue_systems import QUEUE_SYSTEMS
from MultiAtlasSegLib.version import __version__

_CLUSTER_CLASSES = {"slurm": "SLURMCluster", "sge": "SGECluster", "pbs": "PBSCluster", "htcondor": "HTCondorCluster"}
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.2
_UPKEEP_SECONDS = 10.0  # between questions to a queue, which all of a cluster's users share
_MOST_SUBMITTED = 4096  # bounds the memory of the scheduler and of this process
_PRIVATE_PAGE = "127.0.0.1:0"  # Dask always serves status pages, and by default on every network
# One scan at a time, on threads of our own. The queue limits memory: Dask's limit would pause a worker for ever.
_WORKER_ARGUMENTS = ["--nthreads", "1", "--memory-limit", "0", "--no-dashboard", "--dashboard-address", _PRIVATE_PAGE]
_WORKER_OR_JOB_LOST = Failure(
    "its worker died each time it was tried. It may need more 'memory' or a longer 'walltime' in the cluster file."
)

_states: dict[str, Any] = {}  # on a worker: what `setup` returned, for the latest run
_states_lock = threading.Lock()


def run_on_dask(
    work: Callable[[State, Job, Progress], Outcome],
    jobs: Sequence[Job],
    setup: Callable[[], State],
    scheduler: str | None,
    cluster_file: Path | None,
    progress: Progress,
) -> Iterator[tuple[Job, Outcome | Failure]]:
    """Yield each job with its outcome. A cluster that was started here is stopped at the end."""
    distributed = _import("distributed")
    described = read_cluster_file(cluster_file) if cluster_file is not None else None
    run = uuid.uuid4().hex
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    submitted: dict[str, tuple[int, Any]] = {}
    waiting = deque(range(len(jobs)))
    # Dask blames a worker's death on every job that was assigned to it, even one that had not started. So those that
    # it gives up get a second round at the end, with no more at once than there are workers.
    suspects: deque[int] = deque()
    second_round = False
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(start_cluster(described)) if described else None
        client = stack.enter_context(_connect(cluster if described else scheduler))
        stack.enter_context(_explaining_faults(client))
        done, next_upkeep, idle = 0, 0.0, False
        tending = None
        if described:
            tending = stack.enter_context(_queue_jobs(cluster, described, lambda: len(jobs) - done, progress))
        while done < len(jobs):
            progress.update(done / len(jobs))
            if not waiting and not submitted:
                waiting, second_round = suspects, True
            most = max(len(client.nthreads()), 1) if second_round else _MOST_SUBMITTED
            while waiting and len(submitted) < most:
                index = waiting.popleft()
                key, sealed = f"multiatlasseg-{run}-{index + second_round * len(jobs)}", _Sealed(jobs[index])
                future = client.submit(_run_job, __version__, run, setup, work, sealed, key=key, priority=-index)
                submitted[key] = index, future
                future.add_done_callback(finished.put)
            if time.monotonic() >= next_upkeep:
                next_upkeep = time.monotonic() + _UPKEEP_SECONDS
                was_idle, idle = idle, not client.nthreads()
                if idle and not was_idle:
                    progress.note("Waiting for workers to join the cluster.")
            if tending is not None and tending.done():
                tending.result()  # raises why the queue cannot run the jobs
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            index, _ = submitted.pop(future.key)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                if not second_round:
                    suspects.append(index)
                    continue
                outcome = _WORKER_OR_JOB_LOST if described else WORKER_LOST
            finally:
                future.release()  # or Dask would run a finished job again when its worker leaves
            done += 1
            yield jobs[index], outcome
        progress.update(1)


def start_cluster(described: ClusterFile) -> Any:
    """Start a scheduler on the named interface, with no queue job submitted yet."""
    cluster_class = getattr(_import("dask_jobqueue"), _CLUSTER_CLASSES[described.kind])
    interfaces = _import("psutil").net_if_addrs()
    if described.scheduler_interface not in interfaces:
        raise SettingsError(
            f"{described.path} names the interface '{described.scheduler_interface}', which this machine lacks. "
            f"{nearest_names(described.scheduler_interface, interfaces)} If only the compute nodes have it, give this "
            "machine's as 'scheduler_interface'."
        )
    try:
        return cluster_class(
            cores=described.cores,
            processes=1,
            interface=described.interface,
            protocol="tls://" if described.tls else "tcp://",
            security=_security(described.tls) if described.tls else None,
            worker_extra_args=_WORKER_ARGUMENTS,
            scheduler_options={
                "interface": described.scheduler_interface,
                "allowed_failures": 1,  # in each of the two rounds
                "dashboard": False,
                "dashboard_address": _PRIVATE_PAGE,
            },
            **{"python": shlex.quote(sys.executable), "job_name": "multiatlasseg", **described.options},
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise SettingsError(f"the cluster of {described.path} cannot be started: {error}") from error


def _security(files: dict[str, Path]) -> Any:
    certificates = {
        f"tls_{role}_{part}": str(files[key])
        for role in ("client", "scheduler", "worker")
        for part, key in (("cert", "certificate"), ("key", "key"))
    }
    return _import("distributed").Security(require_encryption=True, tls_ca_file=str(files["ca_file"]), **certificates)


@contextlib.contextmanager
def _queue_jobs(
    cluster: Any, described: ClusterFile, unfinished: Callable[[], int], progress: Progress
) -> Iterator[Future[None]]:
    """Keep queue jobs running, from a thread, since a queue can take minutes to answer. The future holds its error."""

    def job(worker_name: str) -> Any:
        return cluster.job_cls(cluster.scheduler_address, name=worker_name, **cluster.new_spec["options"])

    workers: dict[str, bool] = {}

    class Attendance(_import("distributed").SchedulerPlugin):  # type: ignore[misc]
        """Also sees a worker that comes and goes between two questions to the queue."""

        def add_worker(self, scheduler: Any, worker: str = "", **_: object) -> None:
            connected = {str(each.name) for each in scheduler.workers.values()}
            workers.update({name: name in connected for name in {*workers, *connected}})

        remove_worker = add_worker

    cluster.scheduler.add_plugin(Attendance())
    sample = job("sample")
    submit, cancel = shlex.split(sample.submit_command), shlex.split(sample.cancel_command)
    if shutil.which(submit[0]) is None:
        raise SettingsError(
            f"{described.path} needs '{submit[0]}', which is not on the PATH. Run this on a login node."
        )
    system = QUEUE_SYSTEMS[described.kind](submit, cancel, sample.log_directory)
    queue_jobs = QueueJobs(system, lambda name: job(name).job_script(), workers.copy, described.path, progress)

    def tend() -> None:
        pause = _UPKEEP_SECONDS / 8  # a wrong cluster file shows within seconds
        try:
            while not system.closing.is_set():
                queue_jobs.tend(min(described.jobs, unfinished()))
                system.closing.wait(pause)
                pause = min(1.25 * pause, _UPKEEP_SECONDS)
        finally:
            queue_jobs.close()

    with ThreadPoolExecutor(1) as thread:
        try:
            yield thread.submit(tend)
        finally:
            system.closing.set()


def _connect(target: Any) -> Any:
    if isinstance(target, str) and not target.strip():
        raise InputError("the scheduler's address is empty. Give one such as tcp://HOST:8786.")
    try:
        return _import("distributed").Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler can be reached at {target}: {error}. Check its address.") from error


@contextlib.contextmanager
def _explaining_faults(client: Any) -> Iterator[None]:
    """A job's own errors are outcomes, so whatever else is raised is the cluster's."""
    try:
        yield
    except MultiAtlasSegError:
        raise
    except (Exception, asyncio.CancelledError) as error:
        if client.status != "running" or isinstance(error, OSError):
            raise MultiAtlasSegError("the Dask scheduler was lost. Start it again, and repeat the command.") from error
        raise MultiAtlasSegError(
            f"the cluster could not run a job: {describe_fault(error)}. The scheduler and every worker need this "
            "version of multiatlasseg and the same files."
        ) from error


def _import(name: str) -> ModuleType:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"clusters need Dask, and {name} cannot be imported ({error}). Install multiatlasseg with its 'cluster' "
            "extra, or use --workers."
        ) from error
    finally:
        # Importing dask-jobqueue makes Ctrl-C exit with code 0, as if the batch were done.
        if on_interrupt is not None and signal.getsignal(signal.SIGINT) is not on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


class _Sealed:
    """Keeps Dask from reading a job's tuples and strings as tasks and keys."""

    def __init__(self, job: object) -> None:
        self.job = job


def _run_job(version: str, run: str, setup: Callable[[], Any], work: Callable[..., Any], sealed: _Sealed) -> Any:
    if version != __version__:
        raise InputError(f"a worker has multiatlasseg {__version__}, and this machine {version}. Install one version.")
    with _states_lock:
        if run not in _states:
            _states.clear()
            _states[run] = setup()
        state = _states[run]
    return attempt(work, state, sealed.job, Progress())
