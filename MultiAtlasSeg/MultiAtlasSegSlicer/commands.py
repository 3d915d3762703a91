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


def start_run(*arguments: str | Path, settings: Settings | str = "default", **options: Any) -> Job:
    """Run a command that takes a recipe. `options` are those of `run_arguments`."""
    with Job.preparing() as job:
        return job.start([*arguments, *run_arguments(job, as_settings(settings), **options)])


def start_reading_table(library: Path) -> Job:
    """Check a library's files. The job's value is the table of its structures."""
    with Job.preparing() as job:
        path = job.scratch / "table.json"
        return job.start(
            ["read-table", library, path], lambda: LabelTable(Label(*pair) for pair in json.loads(path.read_bytes()))
        )


def start_timing_training(
    library: StrPath,
    *,
    settings: Settings | str = "best",
    structures: Iterable[str | int] = (),
    only: Iterable[str] = (),
    exclude: Iterable[str] = (),
    threads: int | None = None,
) -> Job:
    """Time the start of a recipe's training. The job's value is the seconds that the rest will take: 0 if none."""
    lists = {"structures": _listed(structures), "only": _listed(only), "exclude": _listed(exclude)}
    with Job.preparing() as job:
        files = [job.scratch / name for name in ("settings.toml", "request.json", "seconds.json")]
        as_settings(settings).save(files[0])
        files[1].write_text(json.dumps({**lists, "threads": threads}), "ascii")
        return job.start(
            ["time-training", library_argument(library), *files], lambda: json.loads(files[2].read_bytes())
        )


def as_settings(settings: Settings | str) -> Settings:
    return Settings.recipe(settings) if isinstance(settings, str) else settings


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
        arguments += [f"--{flag}={value}" for value in _listed(values)]
    return arguments


def library_argument(library: StrPath) -> Path:
    """Return the folder of a library given by its path, or by its name in the catalog."""
    return library_folder(library if isinstance(library, str) else Path(library)).absolute()


def _listed(values: Iterable[str | int] | int) -> list[str | int]:
    return [values] if isinstance(values, str | int) else list(values)
