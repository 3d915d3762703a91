"""The group level of the BIDS App: a dataset's tables and report, from what its participant runs have left."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.batch import is_finished
from MultiAtlasSegLib.study.batch_worker import Plan
from MultiAtlasSegLib.study.derivatives import check_derivatives_folder
from MultiAtlasSegLib.study.inputs import StudyScan
from MultiAtlasSegLib.study.roster import Member, read_roster, study_lock, study_members, write_roster
from MultiAtlasSegLib.study.summary import write_study

_UNFINISHED = "no participant run has finished this scan. Its job may be waiting or running, or may have been killed."


def write_group(scans: Sequence[StudyScan], output: Path, plan: Plan | None, progress: Progress) -> dict[str, str]:
    """Write the study's files, and return the status of each of `scans`. One without a result is an `error`.

    With a `plan`, it warns of results that a participant run under that plan would not leave as they are.
    """
    check_derivatives_folder(output)
    known = {member.name: member for member in study_members(output)} if output.is_dir() else {}
    if not any(scan.name in known for scan in scans):
        raise InputError(f"{output} holds no result for these scans. Run the participant level first.")
    with study_lock(output, progress):  # the roster orders table.csv, and lists the jobs as they happened to start
        write_roster(output, sorted(read_roster(output).values(), key=lambda each: (Path(each.folder), each.name)))
    listed, outdated = [], []
    for scan in progress.part(0, 0.3, "Looking for finished scans").each(scans):
        member = known.get(scan.name) or replace(Member.of(scan, output), failure="error", cause=_UNFINISHED)
        listed.append(member)
        if plan and not member.failure and not is_finished(scan, plan):
            outdated.append(scan.name)
    statuses = write_study(output, listed=listed, progress=progress.part(0.3, 1, "Writing the report"))
    if missing := [member.name for member in listed if member.failure]:
        progress.warn(f"{_some(missing, scans)} no result. scans.csv says why.")
    if outdated:
        progress.warn(
            f"{_some(outdated, scans)} a result that is out of date, or was made with other options than this "
            "command's. The tables hold it as it is. Give both levels the same options, and run participant again."
        )
    return {scan.name: statuses[scan.name] for scan in scans}


def _some(names: Sequence[str], scans: Sequence[StudyScan]) -> str:
    return f"{len(names)} of {len(scans)} scans ({first_names(names)}) {'has' if len(names) == 1 else 'have'}"
