"""Scoring a whole study against a folder of reference labels."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path

from MultiAtlasSegLib.atlases.layout import LABELS, Shelf
from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.rows import Rows
from MultiAtlasSegLib.evaluation.scores import Score
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.pipeline.compare import Comparable
from MultiAtlasSegLib.pipeline.compare import compare as compare_labels
from MultiAtlasSegLib.pipeline.stored_result import LABEL_NAMES
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.roster import Member, study_members


@dataclass(frozen=True)
class StudyScore(Score):
    """One label of one scan. `status` is the quality check's."""

    scan: str = ""
    status: str = ""


def compare(result: Comparable, reference: Comparable, *, progress: Progress | None = None) -> Rows[Score]:
    """Score every label that either side holds, of one scan or of each scan of a study.

    Voxels are matched by world position, on the reference's lattice. Labels are matched by name where both sides have
    names, as .seg.nrrd files and results do, and else by id.

    Args:
        result: The labels to score: a label file, an output folder, an image or a `Result`. Or a batch's folder.
        reference: The true labels, in any of those forms. For a batch, a folder of label files, which are paired with
            the scans by name as a library's are; or a library; or a folder laid out as the batch's is.
        progress: Receives warnings about the files, and about scans that have no reference.

    Returns:
        One score a label, with `label`, `name`, `dice`, `overlap_ratio`, `mad_mm`, `hausdorff_mm`, `hausdorff95_mm`,
        `volume_mm3` and `reference_volume_mm3`; for a batch also `scan` and `status`.
    """
    study = Path(result) if isinstance(result, str | os.PathLike) else None
    members = study_members(study) if study and study.is_dir() and not (study / LABEL_NAMES[1]).exists() else []
    if study is None or not members:
        return Rows(Score, compare_labels(result, reference, progress=progress))
    if not (isinstance(reference, str | os.PathLike) and os.path.isdir(reference)):
        raise InputError(f"{study} is a study, so the reference must be a folder with each scan's labels.")
    scores: Rows[Score] = Rows(StudyScore)
    for member, partner in (progress or Progress()).each(_pairs(members, Path(reference), progress)):
        ours = member.result(study)
        record = ours.record()
        if Receipt(study, member).labels_changed(record):
            raise InputError(f"the labels of {member.name} have changed since they were measured. Run measure first.")
        found = compare_labels(ours.path(LABEL_NAMES[1]), partner, progress=progress and progress.part(0, 0))
        scores += [StudyScore(**asdict(each), scan=member.name, status=record["quality"]["status"]) for each in found]
    return scores


def _pairs(members: list[Member], folder: Path, progress: Progress | None) -> list[tuple[Member, Path]]:
    shelf = Shelf(folder / LABELS if (folder / LABELS).is_dir() else folder, dicom=False)
    partners = {member.name: _partner(member, folder, shelf) for member in members}
    pairs = [(member, found) for member in members if (found := partners[member.name]) and not member.failure]
    if not pairs:
        raise InputError(
            f"no file in {folder} is named after a scan with a result. Name each as its scan, such as "
            f"{members[0].name}.nii.gz or {members[0].name}_seg.nii.gz."
        )
    users: dict[Path, str] = {}
    for member, path in pairs:
        if users.setdefault(path, member.name) != member.name:
            raise InputError(f"{path} fits both {users[path]} and {member.name}. Give each a file of its own name.")
    for names, what in (
        ([name for name, path in partners.items() if not path], "scans without a reference"),
        ([member.name for member in members if member.failure and partners[member.name]], "scans without a result"),
        ([path.name for path in shelf.files if path not in partners.values()], "references without a scan"),
    ):
        if names:
            warn(progress, f"{what} are not scored: {first_names(names)}.")
    return pairs


def _partner(member: Member, folder: Path, shelf: Shelf) -> Path | None:
    named, alike = Path(f"{member.name}.nii.gz"), member.result(folder)
    in_layout = [path for path in map(alike.path, reversed(LABEL_NAMES)) if path.is_file()]
    return shelf.partner(named) or (in_layout[0] if in_layout else Shelf(alike.folder, dicom=False).partner(named))
