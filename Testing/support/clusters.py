"""A real Dask cluster, and a stand-in for a job queue, both on loopback only."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
LOOPBACK_INTERFACE = "lo0" if sys.platform == "darwin" else "lo"


def environment():
    """For a child process that imports the project and these helpers."""
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "Testing")])}


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def loopback_cluster(folder, worker_count=2):
    """Yield a scheduler's address and the processes, the scheduler first, which nothing restarts."""
    import distributed

    processes = []

    def start(module, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, *LOOPBACK]
        with (folder / "dask.log").open("a") as log:
            processes.append(subprocess.Popen(command, env=environment(), cwd=folder, stdout=log, stderr=log))

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads((folder / "scheduler.json").read_text())["address"]

    try:
        start("dask_scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        scheduler = wait_for(address)
        for _ in range(worker_count):
            start("dask_worker", scheduler, "--nthreads", "1", "--no-nanny", "--memory-limit", "0")
        with distributed.Client(scheduler, set_as_default=False) as client:
            client.wait_for_workers(worker_count, timeout=300)
        yield scheduler, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def install_queue(folder, monkeypatch, *, refuse=False):
    """Put an `sbatch` and an `scancel` on the PATH that run job scripts here. A job's id is its process group."""
    submit = (
        "sys.exit('invalid partition')"
        if refuse
        else "job = subprocess.Popen(['bash', '-c', open(sys.argv[1]).read()], start_new_session=True, "
        "stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)\n"
        f"print(job.pid, file=open({str(folder / 'submitted')!r}, 'a'))\nprint(job.pid)"
    )
    cancel = "with contextlib.suppress(ProcessLookupError):\n    os.killpg(int(sys.argv[1]), 9)"
    for name, body in (("sbatch", submit), ("scancel", cancel)):
        (folder / name).write_text(f"#!{sys.executable}\nimport contextlib, os, subprocess, sys\n{body}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
