"""A longitudinal batch, whose jobs are people. Each visit still has its own receipt, lock and result."""

import contextlib
from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace
from functools import partial

from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.batch_worker import Finished, Plan, open_plan
from MultiAtlasSegLib.study.inputs import StudyScan
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.spread import Spread, run_jobs


def as_visits(scans: Sequence[StudyScan], progress: Progress) -> list[StudyScan]:
    """Return the scans, each with the images of its subject's other scans, on which its result will depend."""
    alone = [scan.name for scan in scans if not scan.subject]
    if len(alone) == len(scans):
        raise InputError(
            "a longitudinal batch must know whose visits the scans are, and none of these has a subject. "
            "Give a BIDS dataset, or a list file with the columns scan, subject and session."
        )
    if alone:
        progress.warn(f"no subject is given for {first_names(alone)}, so each is labelled as a person of its own.")
    others = {
        scan.name: tuple(path for other in person if other is not scan for path in other.sources)
        for person in _people(scans)
        for scan in person
    }
    return [replace(scan, other_visits=others[scan.name]) for scan in scans]


def run_people(
    waiting: Sequence[StudyScan], scans: Sequence[StudyScan], plan: Plan, spread: Spread, progress: Progress
) -> Generator[tuple[StudyScan, Finished | Failure], None, None]:
    """Yield each of the `waiting` scans with its outcome. `scans` holds their subjects' other visits too."""
    names = {scan.name for scan in waiting}
    people = [person for person in _people(scans) if any(scan.name in names for scan in person)]
    if not people:
        return
    from MultiAtlasSegLib.study.visits_worker import finish_person  # loads the pipeline, which a rerun does without

    jobs = run_jobs(finish_person, people, setup=partial(open_plan, plan), spread=spread, progress=progress)
    with contextlib.closing(jobs):
        for person, outcomes in jobs:
            for scan in person:
                if scan.name in names:
                    yield scan, outcomes if isinstance(outcomes, Failure) else outcomes[scan.name]


def _people(scans: Iterable[StudyScan]) -> list[tuple[StudyScan, ...]]:
    """Each person's scans are sorted by name: runs that share a folder then take their locks in one order."""
    people: dict[tuple[str, str], list[StudyScan]] = {}
    for scan in scans:
        people.setdefault((scan.subject, "" if scan.subject else scan.name), []).append(scan)
    return [tuple(sorted(person, key=lambda scan: scan.name)) for person in people.values()]
