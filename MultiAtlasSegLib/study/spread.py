"""Run independent jobs in this process, in local worker processes, or on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import usable_cores
from MultiAtlasSegLib.study.cluster_file import read_cluster_file
from MultiAtlasSegLib.study.jobs import Failure, Job, Outcome, State, attempt


@dataclass(frozen=True)
class Spread:
    """Where jobs run: in `workers` local processes, on the Dask `scheduler` at an address, or on a cluster started
    from a `cluster` file. With none of them, jobs run in this process, and one that crashes takes it along.
    """

    workers: int = 0
    scheduler: str | None = None
    cluster: Path | None = None

    def __post_init__(self) -> None:
        if self.workers < 0:
            raise SettingsError(f"the number of workers cannot be negative; received {self.workers}.")
        if (self.workers > 0) + (self.scheduler is not None) + (self.cluster is not None) > 1:
            raise SettingsError("give only one of workers, a scheduler and a cluster file.")

    def threads_each(self, threads: int | None = None) -> int:
        """Return the threads for one job: the user's number, or else a worker's share of the cores."""
        if threads is not None:
            return threads
        if self.cluster is not None:
            return read_cluster_file(self.cluster).cores
        if self.scheduler is not None:
            return 1  # Dask already runs one job on each of a worker's threads
        return max(1, usable_cores() // max(self.workers, 1))


def run_jobs(
    work: Callable[[State, Job, Progress], Outcome],
    jobs: Sequence[Job],
    *,
    setup: Callable[[], State],
    spread: Spread,
    progress: Progress | None = None,
) -> Generator[tuple[Job, Outcome | Failure], None, None]:
    """Yield each job with `work(setup(), job, progress)`, as they finish. A job whose worker is lost is run again.

    `setup` runs once a worker, and an error in it ends the run. Both functions must be importable by name, or be
    partials of such, and paths in jobs must be absolute. Of a job's progress only the fraction is passed on: its
    notes and warnings belong in its outcome.
    """
    progress = progress or Progress()
    if not jobs:
        return
    if spread.scheduler is not None or spread.cluster is not None:
        from MultiAtlasSegLib.study.clusters import run_on_dask

        yield from run_on_dask(work, jobs, setup, spread.scheduler, spread.cluster, progress)
    elif spread.workers:
        from MultiAtlasSegLib.study.processes import run_in_processes

        yield from run_in_processes(work, jobs, setup, spread.workers, progress)
    else:
        from MultiAtlasSegLib.core.progress import InnerProgress

        state = setup()
        for done, job in enumerate(progress.each(jobs)):
            yield job, attempt(work, state, job, InnerProgress(progress.part(done / len(jobs), (done + 1) / len(jobs))))
