"""What is done about each turn of events in a queue, on a clock that the test moves. Testing/slurm has a real queue."""

from pathlib import Path

import pytest

from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.queue_jobs import QueueJobs
from MultiAtlasSegLib.study.queue_systems import JobState, QueueError, QueueSystem


class Queue(QueueSystem):
    """A job's id is its number, from 0, and its script is its worker's name."""

    def __init__(self, wanted, limit=99):
        super().__init__(["submit"], ["cancel"], None)
        self.wanted, self.limit, self.down = wanted, limit, False
        self.names, self.listed, self.workers, self.events = [], {}, {}, []
        self.now = self.tries = 0
        progress = Progress(self.events.append)
        self.jobs = QueueJobs(self, str, self.workers.copy, Path("cluster.toml"), progress, lambda: self.now)
        self.wait()

    def submit(self, script):
        self.tries += 1
        if self.down or len(self.listed) >= self.limit:
            raise QueueError("over the limit")
        self.names.append(script)
        self.listed[str(len(self.names) - 1)] = JobState("pending", "Priority")
        return str(len(self.names) - 1)

    def states(self, ids):
        if self.down:
            raise QueueError("no controller")
        return dict(self.listed)

    def cancel(self, ids):
        if self.down:
            raise QueueError("no controller")
        for each in ids:
            self.listed.pop(each, None)

    def log_tail(self, job_id):
        return Path(f"{job_id}.log"), "last words"

    def start(self, number, connect=True):
        self.listed[str(number)] = JobState("running")
        if connect:
            self.workers[self.names[number]] = True

    def end(self, *numbers):
        for number in numbers:
            del self.listed[str(number)]
            if self.names[number] in self.workers:
                self.workers[self.names[number]] = False

    def wait(self, seconds=10):
        for _ in range(seconds // 10):
            self.now += 10
            self.jobs.tend(self.wanted)

    def said(self, kind):
        return [event.text for event in self.events if event.kind == kind]


def test_a_day_in_the_queue_is_no_fault_and_is_said_once():
    queue = Queue(2)
    queue.wait(86400)
    assert queue.said("note") == ["2 jobs wait in the queue (Priority)."]
    assert not queue.said("warning") and queue.tries == 2


def test_the_third_death_in_a_row_ends_the_run_though_others_are_pending():
    queue = Queue(10)
    queue.end(0, 1)
    queue.wait()
    queue.end(2)
    with pytest.raises(SettingsError, match=r"3 queue jobs in a row(.|\n)*0\.log, ends:\n    last words"):
        queue.wait()
    queue.jobs.close()
    assert not queue.listed


def test_a_job_in_an_error_state_counts_as_dead_and_is_removed():
    queue = Queue(3)
    queue.listed = dict.fromkeys(queue.listed, JobState("ended", "Eqw"))
    with pytest.raises(SettingsError, match="Job 0: Eqw"):
        queue.wait()
    assert not queue.listed


def test_a_bad_node_does_not_end_a_run_that_has_a_good_one_nor_flood_the_queue():
    queue = Queue(4)
    queue.start(0, connect=False)
    queue.end(1, 2, 3)
    queue.wait(60)
    queue.start(0)
    for _ in range(360):
        queue.wait()
        queue.end(*(int(each) for each in list(queue.listed) if each != "0"))
    assert 10 < queue.tries < 50 and "last words" in queue.said("warning")[-1]
    queue.end(0)
    queue.wait()
    assert len(queue.listed) == 4


def test_time_limits_are_no_deaths_even_of_workers_that_came_and_went_unseen():
    queue = Queue(1)
    for number in range(10):
        queue.start(number)
        queue.end(number)
        queue.wait()
    assert list(queue.listed) == ["10"] and not queue.said("warning")


def test_under_a_limit_the_run_goes_on_asks_seldom_and_grows_once_it_may():
    queue = Queue(5, limit=2)
    queue.start(0)
    queue.wait(7200)
    assert queue.said("warning") == [
        "the queue refused a job (over the limit). The run goes on with 2 jobs, and will try again later."
    ]
    assert queue.tries < 25
    queue.end(0)
    queue.wait()
    assert list(queue.listed) == ["1", "2"]
    queue.limit = 99
    queue.wait(600)
    assert len(queue.listed) == 5


def test_a_queue_that_refuses_everything_is_given_half_an_hour_if_it_worked_before():
    with pytest.raises(SettingsError, match="over the limit"):
        Queue(1, limit=0)
    queue = Queue(1)
    queue.start(0)
    queue.end(0)
    queue.limit = 0
    queue.wait(1800)
    with pytest.raises(SettingsError, match="over the limit"):
        queue.wait(700)


def test_a_queue_that_does_not_answer_has_killed_no_job():
    queue = Queue(3)
    queue.down = True
    queue.wait(3600)
    assert queue.tries == 3 and len(queue.said("warning")) == 1
    queue.jobs.close()
    assert queue.said("warning")[-1].endswith("Run: cancel 0 1 2")


def test_a_job_that_lost_its_worker_is_replaced_unless_it_was_requeued():
    queue = Queue(2)
    queue.start(0)
    queue.start(1)
    queue.wait()
    queue.workers.update(dict.fromkeys(queue.names, False))
    queue.listed["1"] = JobState("pending", "requeued")
    queue.wait(60)
    assert list(queue.listed) == ["0", "1"]
    queue.wait(600)
    assert list(queue.listed) == ["1", "2"]


def test_a_job_that_hangs_before_connecting_is_named_with_its_log():
    queue = Queue(1)
    queue.start(0, connect=False)
    queue.wait(600)
    assert queue.said("warning") == [
        "queue job 0 has run for 5 minutes without connecting. Its log, 0.log, ends:\n    last words"
    ]
