"""Timing the command line as a whole process, on Linux or macOS."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.io.label_maps import read_label_map

# A child's peak memory starts from its parent's, so a small process in between starts it.
_LAUNCHER = (
    "import os, sys; _, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, sys.argv[1:]), 0); "
    "print(usage.ru_maxrss); sys.exit(os.waitstatus_to_exitcode(status))"
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float


def command_cost(*arguments: object, environment: Mapping[str, str] | None = None) -> Cost:
    """Run `multiatlasseg`, and return its wall time and its peak resident memory, mapped files included."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, "-m", "MultiAtlasSegLib", *map(str, arguments)]
    start = time.perf_counter()
    output = subprocess.run(command, env={**os.environ, **(environment or {})}, stdout=subprocess.PIPE, check=True)
    seconds = time.perf_counter() - start
    return Cost(seconds, int(output.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024) / 1e9)


def segment_cost(
    scan: Path, library: Path, *options: object, environment: Mapping[str, str] | None = None
) -> tuple[Cost, np.ndarray]:
    """Run `segment` with all its outputs, and return its cost and its labels."""
    with tempfile.TemporaryDirectory() as out:
        arguments = ("segment", scan, "--atlases", library, "-o", out, "--quiet", *options)
        cost = command_cost(*arguments, environment=environment)
        return cost, read_label_map(Path(out, "labels.nii.gz")).voxels
