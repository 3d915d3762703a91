"""Who is in a study: every result in its folder, with what the batches knew of each scan.

The roster keeps only what a result cannot tell: its subject and session, its source, and why a scan has no result.
Change it only under `study_lock`.
"""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.locks import file_lock
from MultiAtlasSegLib.io.versions import read_json, write_json
from MultiAtlasSegLib.pipeline.stored_result import CHANGED, RECORD_NAME, StoredResult, relative_path
from MultiAtlasSegLib.study.bids import derivative_name
from MultiAtlasSegLib.study.inputs import RECEIPTS, STUDY_FILES, StudyScan, bids_visit
from MultiAtlasSegLib.study.results import list_results
from MultiAtlasSegLib.study.scan_names import folded, short_code, unused_name

FORMAT_VERSION = 1
_NAME = ".roster.json"  # no scan's name starts with a dot
_NO_RESULT = ("refused", "error")


@dataclass(frozen=True)
class Member:
    """A scan of a study. `folder` is inside the study's. `source` is empty for DICOM, and where it is not known.

    `places` are codes for the source's path, absolute and from the study. `failure` is `refused` or `error` if the
    last attempt at the scan ended so, for the reason `cause`.
    """

    name: str
    folder: str
    bids_suffix: str | None = None
    source: str = ""
    subject: str = ""
    session: str = ""
    places: Sequence[str] = ()
    failure: str = ""
    cause: str = ""

    @classmethod
    def of(cls, scan: StudyScan, study: Path) -> "Member":
        source, places = "" if scan.dicom else str(scan.source), _places(scan.source, study)
        return cls(scan.name, scan.folder.as_posix(), scan.bids_suffix, source, scan.subject, scan.session, places)

    def output_name(self, name: str) -> str:
        return name if self.bids_suffix is None else derivative_name(self.name, self.bids_suffix, name)

    def result(self, study: Path) -> StoredResult:
        return StoredResult(study / self.folder, self.output_name)


def study_lock(study: Path, progress: Progress) -> contextlib.AbstractContextManager[None]:
    """Keep other runs from the roster and the study's tables. It is never held while a scan is labelled."""
    return file_lock(study / RECEIPTS / "lock", progress)


def study_members(study: Path) -> list[Member]:
    """Return every scan that has a result in the folder, or failed to get one, in the order of first listing.

    A subject's scans stand among themselves as they were last listed.
    A scan leaves the study when its result is deleted; one that never had a result, when its own file is gone.
    """
    roster = read_roster(study)
    found, members = _results_in(study, roster), []
    for member in roster.values():
        result = found.pop(member.name, None)
        if result or (member.failure and (not member.source or os.path.lexists(member.source))):
            members.append(member if not result or result.folder == member.folder else result)
    return [*members, *found.values()]


def read_roster(study: Path) -> dict[str, Member]:
    """Return the listed scans by name. A study of version 0.1.0 has no roster, but its scans.csv tells as much."""
    path = study / RECEIPTS / _NAME
    if not path.exists():
        return {member.name: member for member in _from_scans_table(study)}
    with contextlib.suppress(KeyError, TypeError):
        members = [Member(**each) for each in read_json(path, newest=FORMAT_VERSION)["scans"]]
        if not any(Path(each.folder).anchor or ".." in Path(each.folder, each.name).parts for each in members):
            return {member.name: member for member in members}
    raise InputError(f"{path} is damaged. Delete it and run the batch again: no result is lost.")


def write_roster(study: Path, members: Iterable[Member]) -> None:
    if scans := list(map(asdict, members)):
        write_json(study / RECEIPTS / _NAME, {"format_version": FORMAT_VERSION, "scans": scans})
    else:
        (study / RECEIPTS / _NAME).unlink(missing_ok=True)


def enrol(study: Path, scans: Sequence[StudyScan], progress: Progress) -> list[StudyScan]:
    """Put scans on the roster, and return them under their names in this study.

    A scan keeps the name, subject and session that it had, and takes no other scan's name.
    """
    roster = read_roster(study)
    known = {place: member for member in roster.values() for place in member.places}
    returning = [
        next((known[place] for place in _places(scan.source, study) if place in known), None) for scan in scans
    ]
    holders = {folded(name): member for name, member in roster.items()}
    staying = {member.name for member in returning if member}
    taken = {*holders, *map(folded, (*STUDY_FILES, CHANGED, *(scan.name for scan in scans)))}
    named: dict[str, StudyScan] = {}
    for scan, earlier in zip(scans, returning, strict=True):
        name, holder = scan.name, holders.get(folded(scan.name))
        if scan.bids_suffix:
            earlier = holder
        elif earlier and earlier.name not in named:
            name = earlier.name
        elif holder and (holder.name in staying or _is_another(holder, scan, study)):
            name = unused_name(scan.name, scan.source, taken, may_name_patient=scan.dicom)
            progress.warn(f"the study has another scan called {scan.name}, so {scan.source} is called {name}.")
        elif holder:
            name, earlier = holder.name, holder if _has_result(holder, study) else None
        if earlier:
            scan = replace(scan, subject=scan.subject or earlier.subject, session=scan.session or earlier.session)
        named[name] = scan if scan.bids_suffix else replace(scan, name=name, folder=Path(name))
        taken.add(folded(name))
    failures = {name: (member.failure, member.cause) for name, member in roster.items()}
    write_roster(study, _with_listed(roster, listed_members(study, named.values(), failures)))
    return list(named.values())


def _with_listed(roster: Mapping[str, Member], listed: Mapping[str, Member]) -> list[Member]:
    """Each subject's listed scans share out their places in the listed order, which may be that of the visits."""
    visits: dict[str, list[Member]] = {}
    for member in listed.values():
        visits.setdefault(member.subject, []).append(member)
    members = {**roster, **listed}.values()
    return [visits[each.subject].pop(0) if each.subject and each.name in listed else each for each in members]


def listed_members(
    study: Path, scans: Iterable[StudyScan], failures: Mapping[str, tuple[str, str]]
) -> dict[str, Member]:
    """Return a batch's scans as members, by name. `failures` holds the status and cause of those that have none."""
    members = {}
    for scan in scans:
        failure, cause = failures.get(scan.name, ("", ""))
        members[scan.name] = replace(Member.of(scan, study), failure=failure, cause=cause)
    return members


def _is_another(holder: Member, scan: StudyScan, study: Path) -> bool:
    """A scan from a new place is the name's holder only if it has that one's content, or nothing would be lost."""
    if not _has_result(holder, study):
        return os.path.lexists(holder.source) if holder.source else bool(holder.places)
    with contextlib.suppress(InputError):
        return bool(holder.result(study).record()["inputs"]["scan"]["sha256"] != content_hash(scan.source))
    return True


def _has_result(member: Member, study: Path) -> bool:
    return os.path.isfile(member.result(study).path(RECORD_NAME))


def _places(source: Path, study: Path) -> list[str]:
    return [short_code(relative_path(source, study)), short_code(str(source))]


def _results_in(study: Path, roster: Mapping[str, Member]) -> dict[str, Member]:
    """A copy of a BIDS result has the same name. The one on the roster counts, or else the first, as in `sub-01`."""
    with reading(study):
        names = sorted(name for name in os.listdir(study) if not name.startswith(".") and name != CHANGED)
    members = [Member(name, name) for name in names if os.path.isfile(study / name / RECORD_NAME)]
    for subject in (study / name for name in names if name.startswith("sub-")):
        for pattern in (f"anat/sub-*_{RECORD_NAME}", f"ses-*/anat/sub-*_{RECORD_NAME}"):
            members += [bids_member(path, study) for path in sorted(subject.glob(pattern))]
    found: dict[str, Member] = {}
    for member in members:
        if member.name not in found or (member.name in roster and roster[member.name].folder == member.folder):
            found[member.name] = member
    return found


def bids_member(record: Path, study: Path) -> Member:
    """Return the scan that a derivative's run.json belongs to. Its suffix is left empty: no table depends on it."""
    name = re.sub(f"_{RECORD_NAME}$", "", record.name)
    subject, session = bids_visit(name)
    return Member(name, record.parent.relative_to(study).as_posix(), "", subject=subject, session=session)


def _from_scans_table(study: Path) -> list[Member]:
    try:
        rows = {row.name: row for row in list_results(study)}
    except InputError:
        return []
    found = _results_in(study, {})
    members = []
    for name in sorted(name for name in rows if Path(name).name == name):
        member, row = found.get(name, Member(name, name)), rows[name]
        if row.scan:
            member = replace(member, source=str(row.scan), places=_places(row.scan, study))
        members.append(replace(member, failure=row.status, cause=row.cause) if row.status in _NO_RESULT else member)
    return members
