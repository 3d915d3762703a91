"""Runs on a real SLURM: `.ci/with-slurm python -m pytest Testing/slurm`."""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study import clusters, queue_jobs
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from support.clusters import environment, wait_for
from support.jobs import act, log_setup
from support.studies import quick_arguments, results_in, write_scans

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(not os.environ.get("MULTIATLASSEG_TEST_SLURM"), reason="needs SLURM: use .ci/with-slurm"),
]


def slurm(command):
    return subprocess.run(command.split(), check=True, capture_output=True, text=True).stdout.split()


def listed(states="pending,running"):
    return slurm(f"squeue --noheader --states={states} --format=%i")


def workers_set_up():
    return len(Path("setups").read_text().split()) if Path("setups").exists() else 0


@pytest.fixture(autouse=True)
def quick_and_tidy(tmp_path, monkeypatch):
    clusters._import("dask_jobqueue")  # which only the main thread can do
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    monkeypatch.setattr(clusters, "_UPKEEP_SECONDS", 0.2)
    monkeypatch.setattr(queue_jobs, "_FIRST_PAUSE_SECONDS", 0.2)
    yield
    left = listed()
    slurm("scancel --partition=short")
    slurm("scontrol update PartitionName=short State=UP")
    assert not left, "the run left jobs in the queue"


def cluster_file(keys="", jobs=1):
    path = Path("cluster.toml").absolute()
    path.write_text(f'kind = "slurm"\ninterface = "lo"\nmemory = "1GB"\njobs = {jobs}\n{keys}')
    return path


class Run:
    """Jobs on the queue, while the test plays the administrator."""

    def __init__(self, path, jobs):
        self.events = []
        self.progress = Progress(self.events.append)
        setup = partial(log_setup, Path.cwd())
        self.outcomes = run_jobs(act, jobs, setup=setup, spread=Spread(cluster=path), progress=self.progress)

    def said(self, words, kind):
        return [event.text for event in list(self.events) if event.kind == kind and words in event.text]

    @contextlib.contextmanager
    def in_background(self):
        with ThreadPoolExecutor(1) as thread:
            try:
                yield thread.submit(dict, self.outcomes)
            finally:
                self.progress.cancel()


def test_slurm_listens_on_loopback_alone():
    psutil = pytest.importorskip("psutil")
    assert {port.laddr.ip for port in psutil.net_connections() if port.status == "LISTEN"} == {"127.0.0.1"}
    assert [name for name, link in psutil.net_if_stats().items() if link.isup] == ["lo"]


def test_a_batch_over_tls_gives_the_results_of_a_local_one(phantom, tmp_path):
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), check=True, capture_output=True)
    path = cluster_file(
        'log_directory = "logs"\n[tls]\nca_file = "cert.pem"\ncertificate = "cert.pem"\nkey = "key.pem"'
    )
    scans = str(write_scans(tmp_path / "scans", ["a.nii.gz", "b.nii.gz"]))
    code = main(["batch", scans, *quick_arguments(phantom.library, "local")])
    assert main(["batch", scans, *quick_arguments(phantom.library, "queued"), "--cluster", str(path)]) == code != 2
    assert results_in(tmp_path / "queued") == results_in(tmp_path / "local")
    assert "tls://127.0.0.1:" in next(Path("logs").glob("*.err")).read_text()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('python = "/no/such/python"', r"slurm-\d+.out, ends:\n.*/no/such/python: No such file"),
        (
            'log_directory = "logs"\njob_script_prologue = ["echo no module named python >&2", "exit 1"]',
            r"FAILED, NonZeroExitCode. Its log, .*logs/multiatlasseg-\d+.err, ends:\n    no module named python",
        ),
        ('job_script_prologue = ["echo goodbye", "exit"]\njob_extra_directives = ["-o mine.%j"]', "    goodbye"),
        ('job_extra_directives = ["-o /no/such/folder/log"]', "FAILED.*left no log"),
    ],
    ids=["wrong python", "failing prologue", "own log name", "unwritable log"],
)
def test_jobs_that_die_before_connecting_end_the_run_with_their_log(keys, words):
    with pytest.raises(SettingsError, match=rf"(?s)ended before their workers connected.*{words}"):
        list(Run(cluster_file(keys, jobs=3), [1, 2, 3]).outcomes)


def test_a_first_job_that_is_refused_ends_the_run_with_the_queues_words():
    with pytest.raises(SettingsError, match="invalid partition specified: long"):
        list(Run(cluster_file('queue = "long"'), [1]).outcomes)


def test_a_run_outlasts_a_wait_a_cancelled_job_and_refused_replacements():
    slurm("scontrol update PartitionName=short State=DOWN")  # takes jobs, and starts none
    run = Run(cluster_file(jobs=2), ["await go"] * 2 + [3])
    with run.in_background() as outcomes:
        wait_for(lambda: run.said("2 jobs wait in the queue (PENDING, PartitionDown)", "note"))
        assert not run.said("", "warning")
        first, second = listed()
        slurm("scontrol update PartitionName=short State=DRAIN")  # starts jobs, and takes none
        wait_for(lambda: workers_set_up() == 2)
        slurm(f"scancel {first}")
        (refusal,) = wait_for(lambda: run.said("refused a job", "warning"))
        assert "partition not available" in refusal and "goes on with 1 job" in refusal
        assert run.said(f"Queue job {first} has ended (CANCELLED", "note") and listed() == [second]
        slurm("scontrol update PartitionName=short State=UP")
        wait_for(lambda: len(listed()) == 2)
        Path("go").touch()
        assert outcomes.result() == {"await go": "survived", 3: 9}


def test_a_job_that_kills_its_workers_is_given_up_and_takes_no_other_along():
    outcomes = dict(Run(cluster_file(), ["die", 2, "refuse"]).outcomes)
    assert "walltime" in outcomes.pop("die").cause
    assert outcomes == {2: 4, "refuse": Failure("not a scan", refused=True)}


def test_a_scan_that_outlasts_every_job_is_given_up_and_names_the_time_limit():
    run = Run(cluster_file(), ["await go"])
    with run.in_background() as outcomes:
        for tries in range(1, 5):
            wait_for(lambda tries=tries: outcomes.done() or workers_set_up() == tries)
            slurm("scancel --partition=short --state=running")  # the signals of a time limit
        wait_for(lambda: outcomes.done() or workers_set_up() > 4)
        assert workers_set_up() == 4
        assert "walltime" in outcomes.result()["await go"].cause


def test_ctrl_c_cancels_jobs_that_still_wait(phantom):
    slurm("scontrol update PartitionName=short State=DOWN")
    arguments = [str(phantom.scan), *quick_arguments(phantom.library, "out"), "--cluster", str(cluster_file())]
    command = [sys.executable, "-m", "MultiAtlasSegLib", "batch", *arguments]
    hiding = os.environ | {"SQUEUE_PARTITION": "another"}  # a user's default, which must not hide the jobs
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=hiding) as batch:
        said = next((line for line in batch.stderr if "in the queue" in line or "warning: queue" in line), "")
        batch.send_signal(signal.SIGINT)
        rest = batch.stderr.read()
    assert said.startswith("1 job waits in the queue") and batch.returncode == 130, rest
