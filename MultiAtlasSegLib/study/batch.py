"""Segmenting a whole study, so that a run can be stopped at any moment and taken up again."""

import contextlib
import importlib.util
import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError, MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import check_output_folder
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.ratings import RATINGS_NAME, read_ratings
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.images import check_measure_name
from MultiAtlasSegLib.pipeline.settings import Settings, recipe_descriptions
from MultiAtlasSegLib.pipeline.stored_result import RECORD_NAME
from MultiAtlasSegLib.study.batch_worker import Finished, Plan, finish_scan, open_plan, without_source
from MultiAtlasSegLib.study.derivatives import check_derivatives_folder, describe_derivatives
from MultiAtlasSegLib.study.inputs import RECEIPTS, STUDY_FILES, StudyScan, find_scans, of_participants
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.request import Request
from MultiAtlasSegLib.study.results import read_dataframe
from MultiAtlasSegLib.study.roster import enrol, listed_members, read_roster, study_lock, write_roster
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from MultiAtlasSegLib.study.summary import write_study
from MultiAtlasSegLib.study.visits import as_visits, run_people
from MultiAtlasSegLib.version import __version__


@dataclass(frozen=True)
class BatchOutcome:
    """Each scan's status by name: `ok`, `warn`, `fail`, `refused` or `error`. `skipped` were finished already."""

    statuses: dict[str, str]
    skipped: tuple[str, ...]
    folder: Path = Path()

    def to_dataframe(self, name: str = "table") -> Any:
        """Return a study's table: `table`, `table_normalized`, `volumes`, `scans`, `statistics` or `changes`."""
        return read_dataframe(self.folder, name)


def run_batch(
    inputs: Sequence[StrPath],
    library: AtlasLibrary,
    output: StrPath,
    *,
    settings: Settings,
    structures: Iterable[str | int] = (),
    series: str | None = None,
    bids_suffix: str = "T1w",
    spread: Spread | None = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
    participants: Sequence[str] = (),
    summarise: bool = True,
    longitudinal: bool = False,
) -> BatchOutcome:
    """Segment the scans whose results are missing or out of date, then write the study's tables and report.

    Runs may share a folder: each scan has its own lock. `participants` limits the run to some subjects' scans.
    Without `summarise`, the study's files are left to a later `write_study`. With `longitudinal`, each subject's
    scans are labelled together.
    """
    progress, spread, output = progress or Progress(), spread or Spread(), Path(os.path.abspath(output))
    said: set[str] = set()
    opening = progress.also(lambda event: said.add(event.text)).part(0, 0.02, "Reading the atlases")
    # `auto` is left for the workers to resolve: importing numba would be much of a rerun's time.
    compute = Backend.choose("numpy" if backend == "auto" else backend, spread.threads_each(threads))
    scans = of_participants(find_scans(inputs, output, bids_suffix=bids_suffix, progress=progress), participants)
    _check_output(output, scans, [*map(Path, inputs), *library.files])
    for name in {name for scan in scans for name in scan.measures}:
        check_measure_name(name)
    read_ratings(output / RATINGS_NAME, progress=Progress())  # refused now, and not after hours of work
    library.prepare(compute, opening)
    plan = plan_batch(output, library, settings, structures, series, backend, compute.threads)

    with _enrolled(output, scans, progress) as scans:
        scans = as_visits(scans, progress) if longitudinal else scans
        checking = progress.part(0.02, 0.03, "Looking for finished scans")
        skipped = {scan.name for scan in checking.each(scans) if is_finished(scan, plan)}
        if skipped:
            progress.note(f"{len(skipped)} of {len(scans)} scans are finished and unchanged.")
        waiting = [scan for scan in scans if scan.name not in skipped]
        step = progress.part(0.03, 0.99, "Segmenting" if waiting else None)
        if longitudinal:
            outcomes = run_people(waiting, scans, plan, spread, step)
        else:
            outcomes = run_jobs(finish_scan, waiting, setup=partial(open_plan, plan), spread=spread, progress=step)
        failures = _segment_all(outcomes, len(waiting), said, step)
    listed = listed_members(output, scans, failures)
    sound = [scan for scan in scans if scan.name in failures and _has_sound_result(scan, plan)]
    with study_lock(output, progress):
        write_roster(output, (read_roster(output) | listed | listed_members(output, sound, {})).values())
        if scans[0].bids_suffix:
            describe_derivatives(output, scans[0], library.table)
    if summarise:
        statuses = write_study(output, listed=[*listed.values()], progress=progress.part(0.99, 1, "Writing the report"))
    else:
        statuses = {
            name: member.failure or member.result(output).record()["quality"]["status"]
            for name, member in listed.items()
        }
    progress.update(1)
    return BatchOutcome(
        {name: statuses[name] for name in listed}, tuple(name for name in listed if name in skipped), output
    )


@contextlib.contextmanager
def _enrolled(output: Path, scans: Sequence[StudyScan], progress: Progress) -> Iterator[list[StudyScan]]:
    """Make the output folder, and yield the scans under their names in it. A run that gets nowhere leaves nothing."""
    missing = [folder for folder in (output / RECEIPTS, output, *output.parents) if not folder.exists()]
    with study_lock(output, progress):
        earlier = read_roster(output)
        scans = enrol(output, scans, progress)
    try:
        yield scans
    except BaseException:
        new = {scan.name for scan in scans if scan.name not in earlier and not (output / scan.folder).exists()}
        with contextlib.suppress(MultiAtlasSegError, OSError):
            with study_lock(output, Progress()):
                write_roster(output, [member for name, member in read_roster(output).items() if name not in new])
            for folder in missing:
                folder.rmdir()
        raise


def is_finished(scan: StudyScan, plan: Plan) -> bool:
    receipt = plan.receipt(scan)
    with writing(plan.output), receipt.is_free() as free:
        return free and receipt.need(scan, plan.request) == "nothing"


def _has_sound_result(scan: StudyScan, plan: Plan) -> bool:
    """A result that only could not be measured, or whose scan is out of reach, returns to the tables with `measure`."""
    if not os.path.exists(scan.source):
        return os.path.isfile(plan.output / scan.folder / scan.output_name(RECORD_NAME))
    return plan.receipt(scan).need(scan, plan.request) == "measuring"


def _segment_all(
    outcomes: Generator[tuple[StudyScan, Finished | Failure], None, None],
    count: int,
    said: set[str],
    progress: Progress,
) -> dict[str, tuple[str, str]]:
    """Run the scans, tell of each, and return the status and cause of those that get no result.

    What was `said` of the library already is not repeated for every scan.
    """
    failures = {}
    with contextlib.closing(outcomes):
        for done, (scan, outcome) in enumerate(outcomes, start=1):
            if isinstance(outcome, Failure):
                failures[scan.name] = "refused" if outcome.refused else "error", without_source(outcome.cause, scan)
                progress.warn(f"{scan.name} has no result: {outcome.cause}")
                continue
            for warning in outcome.warnings:
                if warning not in said:
                    progress.warn(f"{scan.name}: {warning}")
            progress.note(f"{scan.name}: {outcome.status} ({done} of {count})")
    return failures


def plan_batch(
    output: Path,
    library: AtlasLibrary,
    settings: Settings,
    structures: Iterable[str | int],
    series: str | None,
    backend: str,
    threads: int,
) -> Plan:
    ids = tuple(sorted({library.table.find(structure).id for structure in structures}))
    kernels = backend if backend != "auto" else "numba" if importlib.util.find_spec("numba") else "numpy"
    files, hashes = _named_files(settings)
    recipe = (
        Settings.recipe(settings.recipe_name) if settings.recipe_name in recipe_descriptions() else Settings()
    ).values()
    request = Request(
        version=__version__,
        recipe=settings.recipe_name,
        values=settings.values() | hashes,
        changes=tuple(key for key, value in settings.values().items() if value != recipe[key]),
        library_hash=library.content_hash,
        colours=tuple(label.rgb for label in library.table),
        structures=ids,
        series=series,
        kernels=kernels,
        groups=tuple((label.id, label.groups) for label in library.table if label.groups),
    )
    absolute = settings.with_values(files)  # a worker may have another working directory
    return Plan(output, library.folder, library.ids, absolute, backend, threads, request)


def _named_files(settings: Settings) -> tuple[dict[str, str], dict[str, object]]:
    """Return, for the settings that name files, their absolute paths and the hashes of their content."""
    named = settings.named_files()
    return {key: path for key, (path, _) in named.items()}, {key: digest for key, (_, digest) in named.items()}


def _check_output(output: Path, scans: Sequence[StudyScan], others: Sequence[Path]) -> None:
    inputs = [path for scan in scans for path in (scan.source, *scan.images.values(), *scan.measures.values())]
    inputs += others
    if (output / "run.json").exists():
        raise InputError(f"{output} holds the result of a single scan. Choose another output folder.")
    check_output_folder(output, names=STUDY_FILES, inputs=inputs)
    if scans[0].bids_suffix:
        check_derivatives_folder(output)
    beside: dict[str, list[Path]] = {}
    for path in inputs:
        beside.setdefault(os.path.dirname(os.path.realpath(path)), []).append(path)
    for scan in scans:
        if endangered := beside.get(os.path.realpath(output / scan.folder)):
            from MultiAtlasSegLib.pipeline.result import OUTPUT_NAMES

            check_output_folder(output / scan.folder, names=map(scan.output_name, OUTPUT_NAMES), inputs=endangered)
