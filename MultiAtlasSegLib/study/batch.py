"""Segmenting a whole study, so that a run can be stopped at any moment and taken up again."""

import contextlib
import importlib.util
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from MultiAtlasSegLib.atlases.cache import key_hash
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import check_output_folder
from MultiAtlasSegLib.io.files import writing
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.locks import file_lock
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.study.batch_worker import Plan, open_plan, segment_scan
from MultiAtlasSegLib.study.derivatives import check_derivatives_folder, describe_derivatives
from MultiAtlasSegLib.study.inputs import RECEIPTS, STUDY_FILES, StudyScan, find_scans
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.spread import Spread, run_jobs
from MultiAtlasSegLib.study.summary import write_summary
from MultiAtlasSegLib.version import __version__


@dataclass(frozen=True)
class BatchOutcome:
    """Each scan's status by name: `ok`, `warn`, `fail`, `refused` or `error`. `skipped` were finished already."""

    statuses: dict[str, str]
    skipped: tuple[str, ...]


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
) -> BatchOutcome:
    """Segment the scans whose results are missing or out of date, then write the study's tables and report."""
    progress, spread, output = progress or Progress(), spread or Spread(), Path(os.path.abspath(output))
    said: set[str] = set()
    opening = progress.also(lambda event: said.add(event.text)).part(0, 0.02, "Reading the atlases")
    # `auto` is left for the workers to resolve: importing numba would be much of a rerun's time.
    compute = Backend.choose("numpy" if backend == "auto" else backend, spread.threads_each(threads))
    scans = find_scans(inputs, output, bids_suffix=bids_suffix, progress=progress)
    _check_output(output, scans, [*map(Path, inputs), *library.files])
    library.prepare(compute, opening)
    plan = _plan(output, library, settings, structures, series, backend, compute.threads)

    with _occupying(output, progress):
        checking = progress.part(0.02, 0.03, "Looking for finished scans")
        skipped = {scan.name for scan in checking.each(scans) if Receipt(output, scan).is_current(plan.key)}
        if skipped:
            progress.note(f"{len(skipped)} of {len(scans)} scans are finished and unchanged.")
        waiting = [scan for scan in scans if scan.name not in skipped]
        failures = _segment_all(
            waiting, plan, spread, said, progress.part(0.03, 0.99, "Segmenting" if waiting else None)
        )
        if scans[0].bids_suffix:
            describe_derivatives(output, scans[0], library.table)
        statuses = write_summary(output, scans, failures, library.table, progress.part(0.99, 1, "Writing the report"))
    progress.update(1)
    return BatchOutcome(statuses, tuple(scan.name for scan in scans if scan.name in skipped))


@contextlib.contextmanager
def _occupying(output: Path, progress: Progress) -> Iterator[None]:
    """Make the output folder, and keep other batches waiting. Folders that were made and stay empty are removed."""
    missing = [folder for folder in (output / RECEIPTS, output, *output.parents) if not folder.exists()]
    try:
        with writing(output):
            (output / RECEIPTS).mkdir(parents=True, exist_ok=True)
        with file_lock(output / RECEIPTS / "lock", progress):
            yield
    finally:
        for folder in missing:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _segment_all(
    scans: Sequence[StudyScan], plan: Plan, spread: Spread, said: set[str], progress: Progress
) -> dict[str, Failure]:
    """Run the scans and tell of each. What was `said` of the library already is not repeated for every scan."""
    failures = {}
    outcomes = run_jobs(segment_scan, scans, setup=partial(open_plan, plan), spread=spread, progress=progress)
    with contextlib.closing(outcomes):
        for done, (scan, outcome) in enumerate(outcomes, start=1):
            if isinstance(outcome, Failure):
                failures[scan.name] = outcome
                progress.warn(f"{scan.name} has no result: {outcome.cause}")
                continue
            for warning in outcome.warnings:
                if warning not in said:
                    progress.warn(f"{scan.name}: {warning}")
            progress.note(f"{scan.name}: {outcome.status} ({done} of {len(scans)})")
    return failures


def _plan(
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
    colours = [label.rgb for label in library.table]
    values = settings.values() | hashes
    key = key_hash([__version__, settings.recipe_name, values, library.content_hash, colours, ids, series, kernels])
    return Plan(
        output=output,
        library_folder=library.folder,
        atlas_ids=library.ids,
        library_hash=library.content_hash,
        settings=settings.with_values(files),  # a worker may have another working directory
        structures=ids,
        series=series,
        backend=backend,
        threads=threads,
        key=key,
    )


def _named_files(settings: Settings) -> tuple[dict[str, str], dict[str, object]]:
    """Return, for the settings that name files, their absolute paths and the hashes of their content."""
    named = settings.named_files()
    return {key: path for key, (path, _) in named.items()}, {key: digest for key, (_, digest) in named.items()}


def _check_output(output: Path, scans: Sequence[StudyScan], others: Sequence[Path]) -> None:
    inputs = [*(scan.source for scan in scans), *others]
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
