"""Jobs that work on files alone. Each is started here, and ends by itself."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.catalog import library_folder
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegSlicer.job import Job


def start_command(*arguments: str | Path) -> Job:
    """Run a command of the command line, or a chore."""
    with Job.preparing() as job:
        return job.start(arguments)


def start_run(*arguments: str | Path, settings: Settings, **options: Any) -> Job:
    """Run a command that takes a recipe. `options` are those of `run_arguments`."""
    with Job.preparing() as job:
        return job.start([*arguments, *run_arguments(job, settings, **options)])


def start_reading_table(library: Path) -> Job:
    """Check a library's files. The job's value is the table of its structures."""
    with Job.preparing() as job:
        path = job.scratch / "table.json"
        return job.start(
            ["read-table", library, path], lambda: LabelTable(Label(*pair) for pair in json.loads(path.read_bytes()))
        )


def run_arguments(
    job: Job,
    settings: Settings,
    *,
    structures: Iterable[str | int] = (),
    only: Iterable[str] = (),
    exclude: Iterable[str] = (),
    threads: int | None = None,
) -> list[str]:
    """Return the flags that say how to label. Each is joined to its value, which may then start with a dash."""
    settings.save(job.scratch / "settings.toml")
    arguments = [f"--recipe={settings.recipe_name}", f"--settings={job.scratch / 'settings.toml'}"]
    for flag, values in (("structures", structures), ("only", only), ("exclude", exclude), ("threads", threads or ())):
        arguments += [f"--{flag}={value}" for value in ([values] if isinstance(values, str | int) else values)]
    return arguments


def library_argument(library: StrPath) -> Path:
    """Return the folder of a library given by its path, or by its name in the catalog."""
    return library_folder(library if isinstance(library, str) else Path(library)).absolute()
