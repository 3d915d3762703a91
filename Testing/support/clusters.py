"""A real Dask cluster, on loopback only."""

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
