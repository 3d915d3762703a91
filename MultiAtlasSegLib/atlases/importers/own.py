"""A library of this product. Importing it converts its DICOM and its images in several files."""

from __future__ import annotations

from pathlib import Path

from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Source, names_in
from MultiAtlasSegLib.atlases.layout import IMAGES, LABELS, SECOND_CHANNEL, require_atlases
from MultiAtlasSegLib.core.progress import Progress

DESCRIPTION = "a library"


def matches(source: Path) -> bool:
    return (source / IMAGES).is_dir() and (source / LABELS).is_dir()


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    cases = []
    for files in require_atlases(source).values():
        scans = {role: ScanFile(path) for role, path in files.by_folder.items() if role in (IMAGES, SECOND_CHANNEL)}
        cases.append(Case(files.id, scans, files.labels, files.initial_labels))
    return Source(cases, names_in([source], choices, progress), channels=True)
