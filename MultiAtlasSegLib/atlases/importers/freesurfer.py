"""A FreeSurfer subjects folder, or one subject of it: `SUBJECT/mri/norm.mgz` with `SUBJECT/mri/aseg.mgz`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Source, names_in, read_names
from MultiAtlasSegLib.atlases.layout import listing
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import MGH_SUFFIXES, image_stem, image_suffix, is_image_file
from MultiAtlasSegLib.io.mgh import read_mgh_labels

DESCRIPTION = "a FreeSurfer subjects folder"

_SCANS = ("norm", "brain", "brainmask", "nu", "T1", "orig")  # norm is stripped, and is what aseg is made from
_AVERAGES = ("fsaverage", "cvs_avg35", "lh.EC_average", "rh.EC_average", "V1_average")
# FreeSurfer's names for aseg's ids, for where no colour table is at hand.
_PAIRED_NAMES = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
}
_ASEG_NAMES = {
    **{left: f"Left-{name}" for name, (left, _) in _PAIRED_NAMES.items()},
    **{right: f"Right-{name}" for name, (_, right) in _PAIRED_NAMES.items()},
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    72: "5th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    85: "Optic-Chiasm",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    **dict(enumerate(("CC_Posterior", "CC_Mid_Posterior", "CC_Central", "CC_Mid_Anterior", "CC_Anterior"), start=251)),
}


def matches(source: Path) -> bool:
    return bool(_subjects(source))


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    subjects = {Path(os.path.abspath(folder)).name: _volumes(folder) for folder in _subjects(source)}
    kind = image_stem(choices.labels or "aseg")
    files = [volumes[kind] for volumes in subjects.values() if kind in volumes]
    if not files:
        raise InputError(f"no subject in {source} has mri/{kind}.mgz. Name the labels' file in mri/ with --labels.")
    wanted = [*_SCANS, *filter(None, (choices.image, choices.second_channel))]
    cases = [
        Case(subject, {name: ScanFile(volumes[name]) for name in wanted if name in volumes}, volumes.get(kind))
        for subject, volumes in subjects.items()
    ]
    return Source(cases, [] if choices.table else names_in([source], choices, progress) or _names(files[0], progress))


def _subjects(source: Path) -> list[Path]:
    folders = [source] if (source / "mri").is_dir() else listing(source)
    own = (folder for folder in folders if not folder.name.startswith(_AVERAGES))
    return [folder for folder in own if _volumes(folder).keys() & {*_SCANS, "aseg"}]


def _volumes(subject: Path) -> dict[str, Path]:
    """Where a volume was also converted to another format, FreeSurfer's own file counts."""
    files = sorted(filter(is_image_file, listing(subject / "mri")), key=lambda path: image_suffix(path) == ".mgz")
    return {image_stem(path): path for path in files}


def _names(labels: Path, progress: Progress) -> Sequence[Label]:
    """FreeSurfer's own names are assumed only for its own segmentations."""
    if image_suffix(labels) in MGH_SUFFIXES and (embedded := read_mgh_labels(labels)):
        progress.note(f"The names are from {labels}.")
        return embedded
    if not any(word in labels.name for word in ("aseg", "wmparc")):
        return []
    home = os.environ.get("FREESURFER_HOME")
    if home and (table := Path(home, "FreeSurferColorLUT.txt")).is_file():
        return read_names(table, progress)
    progress.note(
        "aseg's structures get their usual names. For colours and more, give FreeSurferColorLUT.txt as --table."
    )
    return [Label(label_id, name) for label_id, name in _ASEG_NAMES.items()]
