"""`measure`, for one result or a whole study."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import warning_progress
from MultiAtlasSegLib.io.foreign import ImageLike
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.ratings import RATINGS_NAME, read_ratings
from MultiAtlasSegLib.measures.images import check_measure_name
from MultiAtlasSegLib.pipeline.remeasure import Remeasured, remeasure
from MultiAtlasSegLib.pipeline.stored_result import CHANGED, LABEL_NAMES, RECORD_NAME, StoredResult
from MultiAtlasSegLib.study.derivatives import extend_bidsignore
from MultiAtlasSegLib.study.inputs import RECEIPTS
from MultiAtlasSegLib.study.receipts import Fingerprint, Receipt
from MultiAtlasSegLib.study.results import read_dataframe
from MultiAtlasSegLib.study.roster import Member, bids_member, study_members
from MultiAtlasSegLib.study.summary import write_study

_PLACEHOLDER = re.compile(r"\{(scan|subject|session)\}")
_DEEPEST_RESULT = 3  # sub-01/ses-a/anat


@dataclass(frozen=True)
class MeasureOutcome:
    """What `measure` did, by scan name.

    `edited` has the names of the edited structures of each scan whose labels had changed. `refused` says why a scan
    of a study could not be measured. `statuses` is the quality check's verdict on each scan.
    """

    folder: Path
    statuses: dict[str, str] = field(default_factory=dict)
    edited: dict[str, tuple[str, ...]] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    _table: str = field(default="table", repr=False)
    _names: Callable[[str], str] = field(default=str, repr=False)

    def to_dataframe(self, name: str | None = None) -> Any:
        """Return a table in the folder by its name. Default: a study's `table`, or a result's `volumes`."""
        return read_dataframe(self.folder, self._names(f"{(name or self._table).removesuffix('.csv')}.csv"))


def measure(
    result_or_study: StrPath,
    *,
    measure: Mapping[str, ImageLike] | None = None,
    scan: ImageLike | None = None,
    series: str | None = None,
    progress: Progress | None = None,
) -> MeasureOutcome:
    """Take in corrected labels and ratings, and bring all tables and reports up to date. It needs no library.

    Args:
        result_or_study: The output folder of `segment` or of `batch`. The study around a result is updated too.
        measure: Images to measure in each structure, by name. In a path, `{scan}`, `{subject}` and `{session}` stand
            for each scan's own.
        scan: A single result's scan, for its pictures. Default: it is looked for where it was.
        series: The number or description of one series of a DICOM scan.
        progress: Receives progress and warnings, and can cancel. Without it, warnings are Python's.

    Raises:
        InputError: A single result is refused. In a study the other scans go on: see the outcome's `refused`.
    """
    progress, images = progress or warning_progress(), dict(measure or {})
    for name in images:
        check_measure_name(name)
    study, members, whole = locate_results(result_or_study)
    outcome = MeasureOutcome(study)
    if not whole:
        outcome = MeasureOutcome(study / members[0].folder, _table="volumes", _names=members[0].output_name)
    in_study = whole or (study / RECEIPTS).is_dir()
    if scan is not None and len(members) > 1:
        raise SettingsError(f"{result_or_study} holds {len(members)} results. A scan can be given for one alone.")
    if in_study:
        read_ratings(study / RATINGS_NAME, progress=Progress())
    _check_images(images, members, progress)
    for member in progress.part(0, 0.8, "Measuring").each(members):
        try:
            if whole and not images and scan is None and not _needs_measuring(study, member):
                continue
            own = {name: _filled(image, member) for name, image in images.items()}
            step = _naming(progress, member.name) if whole else progress
            if in_study:
                with Receipt(study, member).lock(progress):
                    done = measure_member(study, member, images=own, scan=scan, series=series, progress=step)
            else:
                done = remeasure(member.result(study), images=own, scan=scan, series=series, progress=step)
        except InputError as error:
            if not whole:
                raise
            outcome.refused[member.name] = str(error)
            progress.warn(f"{member.name} is not measured: {error}")
            continue
        outcome.statuses[member.name] = done.record["quality"]["status"]
        if done.changed:
            outcome.edited[member.name] = tuple(row["name"] for row in done.record["structures"] if row.get("edited"))
    if in_study and any(member.bids_suffix is not None for member in members):
        extend_bidsignore(study)
    if in_study:
        statuses = write_study(study, progress=progress.part(0.8, 1, "Writing the report"))
        outcome.statuses.update(statuses if whole else {})
    progress.update(1)
    return outcome


def measure_member(
    study: Path,
    member: Member,
    *,
    images: Mapping[str, ImageLike],
    scan: ImageLike | None,
    series: str | None,
    scan_hint: Path | None = None,
    groups: Callable[[LabelTable], LabelTable] | None = None,
    fingerprint: Fingerprint | None = None,
    progress: Progress,
) -> Remeasured:
    """Measure one result of a study, and renew its receipt, whose lock the caller holds."""
    receipt, result = Receipt(study, member), member.result(study)
    done = remeasure(
        result,
        images=images,
        scan=scan,
        scan_hints=[Path(hint) for hint in (scan_hint, member.source) if hint],
        series=series,
        groups=groups,
        redraw=receipt.is_behind(result.record()),
        aside=study / CHANGED / member.name,
        progress=progress,
    )
    receipt.renew(done.record, done.current, done.thumbnail, fingerprint)
    return done


def locate_results(given: StrPath) -> tuple[Path, list[Member], bool]:
    """Return the folder above some results, those results, and whether that whole folder was meant.

    A result may be named by its folder, or by its run.json or one of its label files.
    """
    path = Path(os.path.abspath(given))
    if not path.exists():
        raise InputError(f"{given} does not exist. Check the path.")
    folder = path if path.is_dir() else path.parent
    records = [*folder.glob(RECORD_NAME), *sorted(folder.glob(f"sub-*_{RECORD_NAME}"))]
    if records:
        study = next((up for up in folder.parents[:_DEEPEST_RESULT] if (up / RECEIPTS).is_dir()), None)
        inside = folder.relative_to(study).as_posix() if study else None
        members = [member for member in study_members(study) if member.folder == inside] if study else []
        if not (study and members):
            study = folder
            members = [
                Member(folder.name, ".") if each.name == RECORD_NAME else bids_member(each, folder) for each in records
            ]
        members = [member for member in members if path == folder or _owns(member.result(study), path)]
        if members:
            return study, members, False
    elif path.is_dir() and (members := study_members(path)):
        return path, [member for member in members if not member.failure], True
    raise InputError(f"{given} is no result and holds none. Give the output folder of segment or batch.")


def _owns(result: StoredResult, file: Path) -> bool:
    return file.name in map(result.names, (RECORD_NAME, *LABEL_NAMES))


def _needs_measuring(study: Path, member: Member) -> bool:
    receipt = Receipt(study, member)
    if receipt.is_measured():
        return False
    record = member.result(study).record()
    return (
        receipt.labels_changed(record) is not False or receipt.is_behind(record) or bool(record.get("stale_pictures"))
    )


def _filled(image: ImageLike, member: Member) -> ImageLike:
    if not isinstance(image, str | os.PathLike):
        return image
    cells = {"scan": member.name, "subject": member.subject, "session": member.session}
    return _PLACEHOLDER.sub(lambda found: cells[found[1]], os.fspath(image))


def _check_images(images: Mapping[str, ImageLike], members: list[Member], progress: Progress) -> None:
    for name, image in images.items() if members else ():
        own = [_filled(image, member) for member in members]
        if isinstance(own[0], str) and not any(os.path.exists(str(path)) for path in own):
            raise InputError(f"{own[0]}, to be measured as {name}, does not exist. Check the path.")
        if len(own) > 1 and all(each is own[0] or (isinstance(each, str) and each == own[0]) for each in own):
            progress.warn(
                f"one image is measured as {name} in all {len(own)} scans. If each has its own, put {{scan}} or "
                "{subject} in the path."
            )


def _naming(progress: Progress, name: str) -> Progress:
    return Progress(lambda event: progress.warn(f"{name}: {event.text}") if event.kind == "warning" else None)
