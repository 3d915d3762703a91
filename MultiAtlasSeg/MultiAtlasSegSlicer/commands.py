"""Jobs that work on files alone. Each is started here, and ends by itself."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.catalog import library_folder
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegSlicer.job import Job


@dataclass(frozen=True)
class LibraryContent:
    """`settings` are those that a pack was prepared for, if it has any."""

    ids: tuple[str, ...]
    table: LabelTable
    settings: Settings | None


def start_command(*arguments: str | Path) -> Job:
    """Run a command of the command line, or a chore."""
    with Job.preparing() as job:
        return job.start(arguments)


def start_run(
    *arguments: str | Path,
    settings: Settings | str = "default",
    collect: Callable[[], Any] = lambda: None,
    **options: Any,
) -> Job:
    """Run a command that takes a recipe. `collect` makes the job's value. `options` are those of `run_arguments`."""
    with Job.preparing() as job:
        return job.start([*arguments, *run_arguments(job, as_settings(settings), **options)], collect)


def start_reading_library(library: Path) -> Job:
    """Check a library's files. The job's value is its `LibraryContent`."""

    def collect() -> LibraryContent:
        ids, labels, settings = json.loads((job.scratch / "library.json").read_bytes())
        table = LabelTable(Label(*pair) for pair in labels)
        return LibraryContent(tuple(ids), table, Settings.load(settings) if settings else None)

    with Job.preparing() as job:
        return job.start(["read-library", library, job.scratch / "library.json"], collect)


def start_import(source: StrPath, library: StrPath, options: Iterable[str] = ()) -> Job:
    """Make a library from another tool's layout. `options` are the words of `atlases import`'s."""
    return start_command("atlases", "import", Path(source).absolute(), Path(library).absolute(), *options)


def start_tune(library: StrPath, output: StrPath, *, minutes: float = 30, **options: Any) -> Job:
    """Choose settings by cross-validation, and write them to a file. The job's value is those `Settings`."""
    path = Path(output).absolute()
    arguments = ("atlases", "tune", library_argument(library), "-o", path, f"--minutes={minutes}")
    return start_run(*arguments, collect=lambda: Settings.load(path), **options)


def start_pack(library: StrPath, output: StrPath, **options: Any) -> Job:
    """Write a library, with what was learned and validated, to one file."""
    return start_run("atlases", "pack", library_argument(library), "-o", Path(output).absolute(), **options)


def start_batch(scans: StrPath, library: StrPath, study: StrPath, *, longitudinal: bool = False, **options: Any) -> Job:
    """Label a folder, a list or a BIDS dataset of scans into a study's folder."""
    places = (Path(scans).absolute(), "--atlases", library_argument(library), "-o", Path(study).absolute())
    return start_run("batch", *places, *(["--longitudinal"] if longitudinal else []), **options)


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
    """Return the flags that say how to label."""
    settings.save(job.scratch / "settings.toml")
    files = {"recipe": settings.recipe_name, "settings": job.scratch / "settings.toml"}
    return option_words(
        files | {"structures": structures, "only": only, "exclude": exclude, "threads": threads or None}
    )


def option_words(options: Mapping[str, Any]) -> list[str]:
    """Return keyword options as flags. Each is joined to its value, which may then start with a dash."""
    return [f"--{name.replace('_', '-')}={value}" for name, values in options.items() for value in _listed(values)]


def library_argument(library: StrPath) -> Path:
    """Return the folder of a library given by its path, or by its name in the catalog."""
    return library_folder(library if isinstance(library, str) else Path(library)).absolute()


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]
