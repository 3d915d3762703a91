"""The script that PythonSlicer runs: `launch.py LIBRARY_PARENT KERNELS SCRATCH COMMAND [ARGUMENT...]`.

COMMAND is one of the command line's, or a chore. Either way, the output and exit code are those of `--worker`.
"""

from __future__ import annotations

import functools
import os
import shutil
import sys
import tempfile
from pathlib import Path


def main(library_parent: str, kernels: str, scratch: str, command: str, *arguments: str) -> int:
    sys.path[:0] = [str(Path(__file__).resolve().parents[2]), library_parent]
    sys.path.append(kernels)  # last, so that nothing in it can hide one of Slicer's packages
    for variable in ("TMPDIR", "TEMP", "TMP"):
        os.environ[variable] = scratch
    tempfile.tempdir = None

    from MultiAtlasSegLib.cli.main import main as run_command
    from MultiAtlasSegLib.cli.worker import run_as_worker
    from MultiAtlasSegSlicer.child.chores import CHORES

    remove_scratch = functools.partial(shutil.rmtree, scratch, ignore_errors=True)  # Slicer may be gone
    if command not in CHORES:
        return run_command(["--worker", command, *arguments], on_cancel=remove_scratch)
    return run_as_worker(
        lambda progress: CHORES[command](progress, *map(Path, arguments)) or 0, on_cancel=remove_scratch
    )


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
