"""Work for the child that the command line has no command for. A chore takes a progress, then paths."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegSlicer.child.kernels import install_kernels
from MultiAtlasSegSlicer.child.training_time import time_training

DEMO_ATLASES, DEMO_SPACING_MM = 5, 3.0


def read_library(progress: Progress, library: Path, destination: Path) -> None:
    """Write a library's atlas ids, its structures' ids and names, and the path of a pack's settings, as JSON."""
    from MultiAtlasSegLib.atlases.library import AtlasLibrary

    atlases = AtlasLibrary(library)
    atlases.prepare(progress=progress)
    labels = [(label.id, label.name) for label in atlases.table]
    destination.write_text(json.dumps([atlases.ids, labels, str(atlases.packed_settings or "")]), "ascii")


def write_demo(progress: Progress, folder: Path) -> None:
    """Write the phantom, whole or not at all, unless it is there."""
    from MultiAtlasSegLib.atlases.phantom import write_phantom
    from MultiAtlasSegLib.io.atomic import atomic_path

    if not folder.exists():
        step = progress.part(0, 1, "Making the phantom")
        with atomic_path(folder) as partial:
            write_phantom(partial, atlas_count=DEMO_ATLASES, spacing_mm=DEMO_SPACING_MM, progress=step)


def measure_copy(progress: Progress, folder: Path, scan: Path | None = None) -> None:
    """Measure a copy of a result. Its warnings are about files that the copy lacks, and are dropped."""
    from MultiAtlasSegLib.pipeline.remeasure import remeasure
    from MultiAtlasSegLib.pipeline.stored_result import StoredResult

    remeasure(StoredResult(folder), scan=scan, progress=progress.part(0, 1, "Measuring").silent())


def write_study_tables(progress: Progress, study: Path) -> None:
    """Bring a study's tables and report up to date with its ratings. No result is measured."""
    from MultiAtlasSegLib.study.summary import write_study

    write_study(study, progress=progress.part(0, 1, "Writing the study's tables"))


CHORES: dict[str, Callable[..., None]] = {
    "read-library": read_library,
    "write-demo": write_demo,
    "measure-copy": measure_copy,
    "write-study-tables": write_study_tables,
    "time-training": time_training,
    "install-kernels": install_kernels,
}
