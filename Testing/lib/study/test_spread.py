import multiprocessing
from functools import partial

import pytest

from MultiAtlasSegLib.core.errors import Cancelled, InputError, MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.jobs import WORKER_LOST, Failure
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from support.jobs import act, die_in_first_setup, log_setup, refuse_setup


@pytest.mark.parametrize("workers", [0, 2])
def test_a_bad_job_does_not_stop_the_rest_and_setup_runs_once_a_worker(tmp_path, workers):
    events = []
    jobs = ["refuse", 2, "raise", 3, 4, 5]
    outcomes = dict(
        run_jobs(
            act, jobs, setup=partial(log_setup, tmp_path), spread=Spread(workers), progress=Progress(events.append)
        )
    )
    assert outcomes.pop("refuse") == Failure("not a scan", refused=True)
    assert outcomes.pop("raise").cause.startswith("ZeroDivisionError: division by zero (in act, jobs.py:")
    assert outcomes == {2: 4, 3: 9, 4: 16, 5: 25}
    setups = (tmp_path / "setups").read_text().split()
    assert len(setups) == len(set(setups)) <= max(workers, 1)
    assert {event.kind for event in events} == {"progress"} and events[-1].fraction == 1


def test_a_lost_workers_job_is_run_again_and_a_deadly_one_is_given_up(tmp_path):
    outcomes = run_jobs(act, ["die once", "die", 3], setup=partial(log_setup, tmp_path), spread=Spread(1))
    assert dict(outcomes) == {"die once": "survived", "die": WORKER_LOST, 3: 9}


def test_a_worker_that_dies_while_starting_ends_the_run_only_if_it_is_the_last(tmp_path):
    setup = partial(die_in_first_setup, tmp_path)
    with pytest.raises(MultiAtlasSegError, match="died while it was starting"):
        list(run_jobs(act, [2], setup=setup, spread=Spread(1)))
    (tmp_path / "first").unlink()
    progress = Progress(lambda event: "goes on with 1" in event.text and (tmp_path / "go").touch())
    outcomes = run_jobs(act, ["await go", 3], setup=setup, spread=Spread(2), progress=progress)
    assert dict(outcomes) == {"await go": "survived", 3: 9}


@pytest.mark.parametrize("workers", [0, 1])
def test_an_error_in_setup_ends_the_run(workers):
    with pytest.raises(InputError, match="no library here"):
        list(run_jobs(act, [1, 2], setup=refuse_setup, spread=Spread(workers)))


@pytest.mark.parametrize("workers", [0, 1])
def test_cancelling_reaches_the_running_job_and_leaves_no_process(tmp_path, workers):
    progress = Progress(lambda event: progress.cancel() if event.fraction else None)
    with pytest.raises(Cancelled):
        list(run_jobs(act, ["linger"], setup=partial(log_setup, tmp_path), spread=Spread(workers), progress=progress))
    assert (tmp_path / "cleaned up").exists()
    assert not multiprocessing.active_children()


def test_no_jobs_start_nothing():
    assert list(run_jobs(act, [], setup=refuse_setup, spread=Spread(2))) == []


def test_workers_share_the_cores(monkeypatch):
    monkeypatch.setattr("MultiAtlasSegLib.study.spread.usable_cores", lambda: 8)
    assert [Spread(workers).threads_each() for workers in (0, 1, 3, 16)] == [8, 8, 2, 1]
    assert Spread(3).threads_each(5) == 5
