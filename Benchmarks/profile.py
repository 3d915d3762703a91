"""Where `default` spends its time on one thread, and how near each hot kernel comes to the memory's bandwidth."""

from __future__ import annotations

import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from Benchmarks.data import library_path, scan_path
from Benchmarks.tables import print_table
from MultiAtlasSegLib import segment
from MultiAtlasSegLib.io.versions import read_json
from MultiAtlasSegLib.kernels.backend import Backend

_LEAST_SHARE = 0.02


def copy_bandwidth() -> float:
    """Bytes read and written a second, by one thread, for arrays far larger than the processor's caches."""
    source, target, seconds = np.ones(1 << 26, np.float32), np.ones(1 << 26, np.float32), []
    for _ in range(5):
        start = time.perf_counter()
        np.copyto(target, source)
        seconds.append(time.perf_counter() - start)
    return 2 * source.nbytes / min(seconds)


def least_bytes(name: str, arguments: tuple[Any, ...], returned: Any) -> int:
    """The traffic that a call cannot avoid: each array once. A sampler reads as much of its source as it returns."""
    outputs = returned if isinstance(returned, tuple) else (returned,)
    sizes = [value.nbytes for value in (*arguments, *outputs) if isinstance(value, np.ndarray)]
    if name.startswith("sample_"):
        sizes[0] = min(sizes[0], sizes[-1])
    return sum(sizes)


def main() -> None:
    seconds: dict[str, float] = {}
    traffic: Counter[str] = Counter()
    untimed = Backend.kernel

    def timed(backend: Backend, reference: Any) -> Any:
        def call(*arguments: Any) -> Any:
            name, kernel, start = reference.__name__, untimed(backend, reference), time.perf_counter()
            returned = kernel(*arguments)
            seconds[name] = seconds.get(name, 0) + time.perf_counter() - start
            traffic[name] += least_bytes(name, arguments, returned)
            return returned

        return call

    segment(scan_path("1003"), library_path(), settings="fast", threads=1)  # loads the kernels
    with mock.patch.object(Backend, "kernel", timed), tempfile.TemporaryDirectory() as folder:
        segment(scan_path("1003"), library_path(), threads=1).write(folder)
        stages = read_json(Path(folder, "run.json"))["stage_seconds"]
    total, bandwidth = sum(stages.values()), copy_bandwidth()
    print_table(["stage", "seconds"], ([name, f"{spent:.1f}"] for name, spent in stages.items() if spent >= 0.05))
    print_table(
        ["kernel", "seconds", "GB/s", f"of a copy's {bandwidth / 1e9:.0f} GB/s"],
        (
            [name, f"{spent:.2f}", f"{traffic[name] / spent / 1e9:.1f}", f"{traffic[name] / spent / bandwidth:.0%}"]
            for name, spent in sorted(seconds.items(), key=lambda entry: -entry[1])
            if spent > _LEAST_SHARE * total
        ),
    )


if __name__ == "__main__":
    main()
