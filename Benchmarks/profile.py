"""Where `default` spends its time on one thread, and how near each hot kernel comes to its limit.

A call's limit is the longer of two times: its operations at the processor's peak rate, and its bytes at the rate of a
plain copy. Both rates are measured in the same run. Kernels are timed by the processor's clock.
"""

from __future__ import annotations

import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numba
import numpy as np

from Benchmarks.data import library_path, scan_path
from Benchmarks.tables import print_table
from MultiAtlasSegLib import segment
from MultiAtlasSegLib.io.versions import read_json
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.compiled.vectors import LANES, load, mul_add, store
from MultiAtlasSegLib.kernels.windows import OWN, WINDOW_VOXELS

_LEAST_SHARE = 0.02


def spanned(spans: np.ndarray) -> int:
    return int(np.maximum(spans[:, :, OWN, 1] - spans[:, :, OWN, 0], 0).sum())


def system_operations(atlases: int) -> float:
    """Standardising the patches, their products in pairs, and the factorisation."""
    return WINDOW_VOXELS * (6 * (atlases + 1) + atlases * (atlases + 1) / 2) + atlases**3 / 3


# From a kernel's arguments: the operations on single numbers, counted in its source. A multiply-add is one.
OPERATIONS: dict[str, Any] = {
    "correlation_force": lambda *a: 140 * spanned(a[3]),  # 63 to warp, 40 for the window sums, 37 for the force
    "convolve": lambda volume, *taps: volume.size * sum(2 * len(each) - 1 for each in taps),
    "local_correlation": lambda *a: a[0].size * (8 * (2 * len(a[4]) - 1) + 9),
    "compose_step": lambda field, _: 16 * field.size,
    "deformed_coordinates": lambda _, __, x, y, z: 3 * 10 * len(x) * len(y) * len(z),
    "sample_linear": lambda _, points, __: 47 * points.shape[1],
    "sample_labels": lambda _, points: 46 * points.shape[1],  # where a cell has one label
    "affine_moments": lambda *a: 2 * (120 + 90) * len(a[2]),  # float64 runs at half the rate
    "best_shifts": lambda *a: 36 * len(a[2]) * len(a[3]),  # a centre stands for four voxels of its plane
    "joint_weights": lambda *a: len(a[2]) * system_operations(len(a[1])),
    "patch_votes": lambda *a: len(a[1]) * len(a[5]) / 8 * len(a[0]) * 12,  # an eighth of a patch votes, for two codes
}


@numba.njit
def multiply_and_add(values: np.ndarray, rounds: int) -> None:
    """Five independent sums, so that none waits for its last step."""
    a, b, c, d, e = load(values, 0), load(values, 1), load(values, 2), load(values, 3), load(values, 4)
    m = load(values, 5)
    for _ in range(rounds):
        a, b, c, d, e = mul_add(a, m, m), mul_add(b, m, m), mul_add(c, m, m), mul_add(d, m, m), mul_add(e, m, m)
    store(values, 0, a + b + c + d + e)


def least_seconds(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def peak_operations() -> float:
    """Multiply-adds of float32 a second, by one thread, in registers."""
    rounds = 20_000_000
    return 5 * LANES * rounds / least_seconds(lambda: multiply_and_add(np.zeros(2 * LANES, np.float32), rounds))


def copy_bandwidth() -> float:
    """Bytes read and written a second, by one thread, for arrays far larger than the processor's caches."""
    source, target = np.ones((2, 1 << 26), np.float32)
    return 2 * source.nbytes / least_seconds(lambda: np.copyto(target, source))


def least_bytes(name: str, arguments: tuple[Any, ...], returned: Any) -> int:
    """The traffic that a call cannot avoid: each array once. A sampler reads as much of its source as it returns."""
    outputs = returned if isinstance(returned, tuple) else (returned,)
    sizes = [value.nbytes for value in (*arguments, *outputs) if isinstance(value, np.ndarray)]
    if name.startswith("sample_"):
        sizes[0] = min(sizes[0], sizes[-1])
    if name == "correlation_force":  # three fixed images and the packed atlas, within the spans
        return 16 * spanned(arguments[3]) + sum(sizes[-2:])
    return sum(sizes)


def main() -> None:
    work: dict[str, Counter[str]] = defaultdict(Counter)
    untimed = Backend.kernel

    def timed(backend: Backend, reference: Any) -> Any:
        def call(*arguments: Any) -> Any:
            name, kernel, start = reference.__name__, untimed(backend, reference), time.process_time()
            returned = kernel(*arguments)
            work[name].update(
                nanoseconds=round(1e9 * (time.process_time() - start)),
                bytes=least_bytes(name, arguments, returned),
                operations=round(OPERATIONS[name](*arguments)) if name in OPERATIONS else 0,
            )
            return returned

        return call

    segment(scan_path("1003"), library_path(), threads=1)  # loads the kernels, and fills the cache
    start = time.process_time()
    with mock.patch.object(Backend, "kernel", timed), tempfile.TemporaryDirectory() as folder:
        segment(scan_path("1003"), library_path(), threads=1).write(folder)
        stages = read_json(Path(folder, "run.json"))["stage_seconds"]
    total, elapsed = time.process_time() - start, sum(stages.values())
    rates = {"arithmetic": ("operations", peak_operations()), "bandwidth": ("bytes", copy_bandwidth())}
    print(f"{total:.1f} s of processor time, without the imports.")
    print(*(f"Peak {limit}: {rate / 1e9:.0f} G {unit} a second." for limit, (unit, rate) in rates.items()))
    print_table(
        ["stage", "seconds", "share"],
        ([name, f"{spent:.1f}", f"{spent / elapsed:.0%}"] for name, spent in stages.items() if spent > 0.005 * elapsed),
    )
    rows = []
    for name, done in sorted(work.items(), key=lambda entry: -entry[1]["nanoseconds"]):
        spent = done["nanoseconds"] / 1e9
        least, limit = max((done[unit] / rate, limit) for limit, (unit, rate) in rates.items())
        if spent > _LEAST_SHARE * total:
            rows.append([name, f"{spent:.2f}", limit, f"{least / spent:.0%}"])
    print_table(["kernel", "seconds", "limit", "share of the limit"], rows)


if __name__ == "__main__":
    main()
