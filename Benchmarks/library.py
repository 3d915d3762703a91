"""What a library costs before any registration: `python -m Benchmarks.library`."""

from __future__ import annotations

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from Benchmarks.data import library_path
from Benchmarks.tables import print_table
from MultiAtlasSegLib.atlases.cache import FOLDER_VARIABLE
from MultiAtlasSegLib.atlases.library import AtlasLibrary

_COPIES = 10


def open_and_hold(folder: Path) -> tuple[int, str, int]:
    """Open, check and load a library. Return its size, the CPU seconds, and the process's peak memory in MB."""
    start = time.process_time()
    library = AtlasLibrary(folder)
    library.prepare()
    atlases = [library.load(name) for name in library.ids]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return len(atlases), f"{time.process_time() - start:.2f}", round(peak / 1e6)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ[FOLDER_VARIABLE] = str(Path(scratch, "cache"))
        repeated = Path(scratch, "repeated")
        for file in library_path().glob("*/*.nii.gz"):
            (repeated / file.parent.name).mkdir(parents=True, exist_ok=True)
            for copy in range(_COPIES):
                (repeated / file.parent.name / f"{copy}-{file.name}").symlink_to(file)
        cases = {"empty": library_path(), "warm": library_path(), f"warm, each atlas {_COPIES} times": repeated}
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            rows = ((name, *fresh.submit(open_and_hold, folder).result()) for name, folder in cases.items())
            print_table(("cache", "atlases", "CPU seconds", "peak memory, MB"), rows)


if __name__ == "__main__":
    main()
