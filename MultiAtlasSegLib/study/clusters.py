"""Jobs on a Dask cluster: one that is running, or one started through a job queue. Dask reruns a lost worker's job."""

import asyncio
import contextlib
import importlib
import itertools
import queue
import shlex
import shutil
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from MultiAtlasSegLib.core.errors import InputError, MultiAtlasSegError, SettingsError, nearest_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.cluster_file import ClusterFile, read_cluster_file
from MultiAtlasSegLib.study.jobs import WORKER_LOST, Failure, Job, Outcome, State, attempt, describe_fault
from MultiAtlasSegLib.version import __version__

_CLUSTER_CLASSES = {"slurm": "SLURMCluster", "sge": "SGECluster", "pbs": "PBSCluster", "htcondor": "HTCondorCluster"}
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.2
_UPKEEP_SECONDS = 10.0
_MOST_SUBMITTED = 4096  # bounds the memory of the scheduler and of this process
_PRIVATE_PAGE = "127.0.0.1:0"  # Dask always serves status pages, and by default on every network
# One scan at a time, on threads of our own. The queue limits memory: Dask's limit would pause a worker for ever.
_WORKER_ARGUMENTS = ["--nthreads", "1", "--memory-limit", "0", "--no-dashboard", "--dashboard-address", _PRIVATE_PAGE]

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
    submitted: dict[str, tuple[Job, Any]] = {}
    waiting = enumerate(jobs)
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(start_cluster(described)) if described else None
        client = stack.enter_context(_connect(cluster if described else scheduler))
        stack.enter_context(_explaining_faults(client))
        done, next_upkeep, idle = 0, 0.0, False
        while done < len(jobs):
            progress.update(done / len(jobs))
            for index, job in itertools.islice(waiting, _MOST_SUBMITTED - len(submitted)):
                key = f"multiatlasseg-{run}-{index}"
                submitted[key] = (
                    job,
                    client.submit(_run_job, __version__, run, setup, work, _Sealed(job), key=key, priority=-index),
                )
                submitted[key][1].add_done_callback(finished.put)
            if time.monotonic() >= next_upkeep:
                next_upkeep = time.monotonic() + _UPKEEP_SECONDS
                if described:
                    _submit_queue_jobs(cluster, described, min(described.jobs, len(jobs)))
                was_idle, idle = idle, not client.nthreads()
                if idle and not was_idle:
                    progress.note("Waiting for workers to join the cluster.")
            if cluster is not None and cluster.job_cls.refusals:
                raise SettingsError(f"the queue refused a job from {cluster_file}: {cluster.job_cls.refusals[0]}")
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            job, _ = submitted.pop(future.key)
            done += 1
            yield job, _outcome(future, distributed)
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
            job_cls=_keeping_refusals(cluster_class.job_cls),
            cores=described.cores,
            processes=1,
            interface=described.interface,
            protocol="tls://" if described.tls else "tcp://",
            security=_security(described.tls) if described.tls else None,
            worker_extra_args=_WORKER_ARGUMENTS,
            scheduler_options={
                "interface": described.scheduler_interface,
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


def _submit_queue_jobs(cluster: Any, described: ClusterFile, count: int) -> None:
    """Bring the queue jobs up to `count`, which also replaces those that have reached their time limit."""
    command = cluster.job_cls.submit_command
    if shutil.which(command) is None:
        raise SettingsError(f"{described.path} needs '{command}', which is not on the PATH. Run this on a login node.")
    cluster.scale(jobs=count)


def _keeping_refusals(job_class: Any) -> Any:
    """Dask only logs that the queue refused a job, and would wait for it for ever."""

    class QueueJob(job_class):
        refusals: ClassVar[list[str]] = []

        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:
                self.refusals.append(str(error).strip())
                self.status = _import("distributed").Status.running  # so that it is closed as any other

        async def close(self) -> None:
            await super().close()
            self.status = _import("distributed").Status.closed  # a closing cluster asserts this

    return QueueJob


def _connect(target: Any) -> Any:
    if isinstance(target, str) and not target.strip():
        raise InputError("the scheduler's address is empty. Give one such as tcp://HOST:8786.")
    try:
        return _import("distributed").Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"no Dask scheduler can be reached at {target}: {error}. Check its address.") from error


def _outcome(future: Any, distributed: ModuleType) -> Any:
    try:
        return future.result()
    except distributed.KilledWorker:
        return WORKER_LOST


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
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"clusters need Dask, and {name} cannot be imported ({error}). Install multiatlasseg with its 'cluster' "
            "extra, or use --workers."
        ) from error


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
