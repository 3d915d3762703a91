"""How a batch scales, what a rerun costs, and what a report adds: `python -m Benchmarks.study`.

A few atlases and the `fast` recipe make each scan cheap. That is the hard case: a batch's own overhead shows most.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import shutil
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from Benchmarks.data import HIPPOCAMPUS, library_path, scan_ids, scan_path
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, segment

_ATLAS_COUNT = 3
_SAMPLE_SECONDS = 0.1
_MB = 1e6


@dataclass(frozen=True)
class Cost:
    """`peak_mb` is the resident memory of the command and its workers together."""

    wall_seconds: float
    cpu_seconds: float
    peak_mb: float


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=30, help="the smaller batch; the larger is ten times as long")
    count = parser.parse_args().scans
    with tempfile.TemporaryDirectory() as folder:
        _batches(Path(folder), count)
        _report(Path(folder) / "brain")


def _batches(folder: Path, count: int) -> None:
    _batch(_copies(folder, 3))  # fills the caches
    small, large = _copies(folder, count), _copies(folder, 10 * count)
    first, again, first_large, again_large = _batch(small), _batch(small), _batch(large), _batch(large)
    runs = {
        f"{count} scans": first,
        "the same again": again,
        f"{10 * count} scans": first_large,
        "those again": again_large,
    }
    print_table(
        ["batch", "wall s", "CPU s", "peak MB"],
        ([name, f"{c.wall_seconds:.1f}", f"{c.cpu_seconds:.1f}", f"{c.peak_mb:.0f}"] for name, c in runs.items()),
    )
    ratios = [
        (f"{10 * count} against {count} scans", first_large, first, 11),
        (f"rerun against first run, {count} scans", again, first, 0.05),
        (f"rerun against first run, {10 * count} scans", again_large, first_large, 0.05),
    ]
    print_table(
        ["ratio", "wall", "CPU", "target"],
        (
            [name, a.wall_seconds / b.wall_seconds, a.cpu_seconds / b.cpu_seconds, f"<= {top}"]
            for name, a, b, top in ratios
        ),
    )
    print(f"\nMemory, {10 * count} against {count} scans: {first_large.peak_mb / first.peak_mb:.3f} (target <= 1.2)")
    output = large / "out"
    print(f"Disk: {_megabytes(output) / (10 * count):.2f} MB a scan")
    print(f"The study's report: {_megabytes(output / 'report.html'):.1f} MB")


def _copies(folder: Path, count: int) -> Path:
    study = Path(tempfile.mkdtemp(dir=folder))
    (study / "scans").mkdir()
    for number, name in zip(range(count), itertools.cycle(scan_ids(HIPPOCAMPUS))):
        shutil.copy(scan_path(name, HIPPOCAMPUS), study / "scans" / f"{number:04}.nii.gz")
    return study


def _batch(study: Path) -> Cost:
    library = library_path(HIPPOCAMPUS)
    command = [sys.executable, "-m", "MultiAtlasSegLib", "batch", str(study / "scans"), "-o", str(study / "out")]
    command += ["--atlases", str(library), "--only", *AtlasLibrary(library).ids[:_ATLAS_COUNT]]
    command += ["--recipe", "fast", "--threads", "1", "--quiet"]
    start, cpu_before, peak = time.perf_counter(), _children_cpu_seconds(), 0
    with (study / "log").open("w") as log, psutil.Popen(command, stderr=log) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(_SAMPLE_SECONDS)
    if len(list(study.glob("out/*/run.json"))) != len(list(study.glob("scans/*"))):
        raise SystemExit(f"The batch did not finish:\n{(study / 'log').read_text()}")
    return Cost(time.perf_counter() - start, _children_cpu_seconds() - cpu_before, peak / _MB)


def _children_cpu_seconds() -> float:
    times = psutil.Process().cpu_times()
    return float(times.children_user + times.children_system)


def _report(folder: Path) -> None:
    """The report's cost does not depend on the number of atlases."""
    name, library = scan_ids()[0], AtlasLibrary(library_path())
    result = segment(scan_path(name), library, settings=Settings.recipe("fast"), only=library.ids[:2], threads=1)
    wall, cpu = time.perf_counter(), time.process_time()
    from MultiAtlasSegLib.report.scan import scan_report

    page = scan_report(result.scan, result.labels, result.confidence, result.table, result.record)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    result.write(folder)
    print_table(
        [f"whole brain, scan {name}", "measured", "target"],
        [
            ["report, wall s", wall, "<= 2"],
            ["report, CPU s", cpu, ""],
            ["report, MB", len(page.encode()) / _MB, "<= 3"],
            ["all outputs, MB", _megabytes(folder), ""],
        ],
    )


def _megabytes(path: Path) -> float:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file()) / _MB


if __name__ == "__main__":
    main()
