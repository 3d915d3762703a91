"""The scans of a batch, from files, folders, list files or a BIDS dataset."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError, nearest_names
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.dicom_files import is_dicom_file, is_dicom_slice
from MultiAtlasSegLib.io.formats import DICOM_SUFFIXES, StrPath, image_suffix, is_image_file
from MultiAtlasSegLib.io.scan_lists import ListedScan, read_listed_scans
from MultiAtlasSegLib.pipeline.stored_result import CHANGED
from MultiAtlasSegLib.study.bids import bids_scans, derivative_name, is_bids
from MultiAtlasSegLib.study.scan_names import dicom_identity, distinct_names, short_code, telling_names

STUDY_FILES = (
    "volumes.csv",
    "report.html",
    "scans.csv",
    "table.csv",
    "table_normalized.csv",
    "statistics.csv",
    "changes.csv",
)
RECEIPTS = ".multiatlasseg-batch"
_LIST_SUFFIXES = ("", ".txt", ".csv", ".tsv", ".lst", ".list")


@dataclass(frozen=True)
class StudyScan:
    """A scan, and where inside the batch's folder its result goes. The `source` of DICOM is never written down.

    `images` are `segment`'s other inputs by argument, and `measures` its images to measure by name. In a
    longitudinal batch, and only there, `other_visits` are the `sources` of its subject's other scans.
    """

    name: str
    source: Path
    folder: Path
    dicom: bool = False
    bids_suffix: str | None = None
    subject: str = ""
    session: str = ""
    images: Mapping[str, Path] = field(default_factory=dict)
    measures: Mapping[str, Path] = field(default_factory=dict)
    other_visits: tuple[Path, ...] | None = None

    @property
    def sources(self) -> tuple[Path, ...]:
        """The images that its labels come from."""
        return self.source, *(self.images[role] for role in sorted(self.images))

    def output_name(self, name: str) -> str:
        """Return what one of `segment`'s outputs is called for this scan."""
        return name if self.bids_suffix is None else derivative_name(self.name, self.bids_suffix, name)


def find_scans(
    inputs: Sequence[StrPath], output: Path, *, bids_suffix: str = "T1w", progress: Progress | None = None
) -> list[StudyScan]:
    """Return each scan once, in the order given. One that is missing or damaged is kept, to be refused in its turn."""
    progress = progress or Progress()
    paths = [Path(os.path.abspath(path)) for path in inputs]
    if paths and not any(map(os.path.lexists, paths)):
        raise InputError(f"{inputs[0]} does not exist. Check the path.")
    datasets = [path for path in paths if is_bids(path)]
    if datasets and datasets != paths:
        raise InputError(f"{datasets[0]} is a BIDS dataset, and cannot share a batch with other scans. Run it alone.")
    if datasets:
        found = bids_scans(datasets, bids_suffix, progress)
        return [StudyScan(name, file, folder, False, bids_suffix, *bids_visit(name)) for file, folder, name in found]
    listed = (
        row for path in paths for row in (read_listed_scans(path, progress) if _is_list(path) else [ListedScan(path)])
    )
    sources: dict[Path, Path | None] = {}
    rows: dict[Path, ListedScan] = {}
    for row in listed:
        progress.check()
        path = Path(os.path.abspath(row.path))
        inside = dict(_search(path, output, progress)) if os.path.isdir(path) else {path: _first_dicom([path])}
        if not inside:
            progress.warn(f"{path} holds no scan.")
        sources |= inside
        _describe(rows, list(inside), row)
    if not sources:
        raise InputError("no scan was found. Give image files, folders of them, DICOM folders or a list file.")
    return [
        replace(scan, subject=row.subject, session=row.session, images=row.images, measures=row.measures)
        for scan in _named(sources, progress)
        for row in [rows.get(scan.source, ListedScan(scan.source))]
    ]


def bids_visit(entities: str) -> tuple[str, str]:
    """Return the subject and session in a BIDS name, as participants.tsv spells them: `sub-01` and `ses-a`."""
    subject, session = (re.search(rf"(?:^|_)({key}-[^_]+)", entities) for key in ("sub", "ses"))
    return subject[1] if subject else "", session[1] if session else ""


def of_participants(scans: Sequence[StudyScan], labels: Sequence[str]) -> list[StudyScan]:
    """Return the scans of some subjects, named with or without `sub-`. A scan without a subject goes by its name."""
    subjects = [(scan.subject or scan.name).removeprefix("sub-") for scan in scans]
    wanted = [label.removeprefix("sub-") for label in labels]
    for label in wanted:
        if label not in subjects:
            raise InputError(
                f"no scan belongs to the participant '{label}'. {nearest_names(label, sorted(set(subjects)))}"
            )
    return [scan for scan, subject in zip(scans, subjects, strict=True) if subject in wanted or not wanted]


def _describe(rows: dict[Path, ListedScan], sources: Sequence[Path], row: ListedScan) -> None:
    """Note a list's other cells for the scans that its row names."""
    if len(sources) > 1 and (row.images or row.measures):
        raise InputError(f"{row.path} holds {len(sources)} scans, but its row names images of one. List each scan.")
    for source in sources if row != ListedScan(row.path) else ():
        if rows.setdefault(source, replace(row, path=source)) != replace(row, path=source):
            raise InputError(f"{source} is listed twice, with different cells. Keep one row.")


def _is_list(path: Path) -> bool:
    return path.suffix.lower() in _LIST_SUFFIXES and os.path.isfile(path) and not _first_dicom([path])


def _first_dicom(files: Iterable[Path], *, slice_only: bool = False) -> Path | None:
    for file in files:
        with contextlib.suppress(InputError):
            if file.name.upper() != "DICOMDIR" and (is_dicom_slice if slice_only else is_dicom_file)(file):
                return file
    return None


def _search(top: Path, output: Path, progress: Progress) -> Iterator[tuple[Path, Path | None]]:
    """Yield the images in a folder and below it, and each folder of DICOM files with one of those files."""
    written = os.path.realpath(output)
    if os.path.realpath(top) == written:
        raise InputError(f"{output} is searched for scans, so it cannot be the output folder. Use a folder inside it.")
    seen = {written}
    series: list[Path] = []
    walk = os.walk(top, followlinks=True, onerror=lambda error: progress.warn(f"a folder is left out: {error}."))
    for place, subfolders, names in walk:
        progress.check()
        folder, real = Path(place), os.path.realpath(place)
        earlier_result = RECEIPTS in subfolders or {"run.json", "labels.seg.nrrd"} <= set(names)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if real in seen or earlier_result:
            subfolders.clear()
            continue
        seen.add(real)
        files = [folder / name for name in sorted(names) if not name.startswith(".")]
        for file in files:
            if is_image_file(file) and image_suffix(file) not in (*DICOM_SUFFIXES, ".seg.nrrd", ".seg.nhdr"):
                yield file, None
        if not (series and folder.is_relative_to(series[-1])) and (dicom := _first_dicom(files, slice_only=True)):
            series.append(folder)  # the reader takes in all that lies below
            yield folder, dicom


def _named(sources: dict[Path, Path | None], progress: Progress) -> list[StudyScan]:
    identities = {path: dicom_identity(file) for path, file in sources.items() if file}
    kept: dict[object, Path] = {}
    for path in sources:
        identity = identities.get(path)
        # `series/*.dcm` names one scan many times.
        kept.setdefault((path.parent, identity.code) if identity and sources[path] == path else path, path)
    paths = list(kept.values())
    names = telling_names(paths)
    hidden = []
    for index, path in enumerate(paths):
        identity = identities.get(path)
        if path in identities and (identity is None or identity.occurs_in(names[index])):
            names[index] = f"dicom-{identity.code if identity else short_code(str(path))}"
            hidden.append(index)
    names = distinct_names(names, paths, reserved=(*STUDY_FILES, CHANGED))
    for index in hidden:
        progress.note(f"{paths[index]} may name its patient, so its result is called {names[index]}.")
    return [StudyScan(name, path, Path(name), path in identities) for name, path in zip(names, paths, strict=True)]
