"""Small jobs that worker processes can import."""

import os
import time
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError


def log_setup(folder):
    with (Path(folder) / "setups").open("a") as log:
        log.write(f"{os.getpid()}\n")
    return Path(folder)


def die_in_first_setup(folder):
    try:
        (Path(folder) / "first").touch(exist_ok=False)
    except FileExistsError:
        return Path(folder)
    os._exit(9)


def refuse_setup():
    raise InputError("no library here")


def act(folder, job, progress):
    """Square a number, or do what a word says."""
    if job == "refuse":
        raise InputError("not a scan")
    if job == "raise":
        return 1 / 0
    if job == "die" or (job == "die once" and not (folder / "died").exists()):
        (folder / "died").touch()
        os._exit(9)
    if job == "await go":
        while not (folder / "go").exists():
            time.sleep(0.01)
    if job == "linger":
        progress.update(0.5)
        try:
            while True:
                progress.check()
                time.sleep(0.01)
        finally:
            (folder / "cleaned up").touch()
    progress.warn("a job's own business")
    return job * job if isinstance(job, int) else "survived"
