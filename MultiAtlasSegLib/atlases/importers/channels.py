"""Which of a case's scans is its image, and which its second channel."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Sides, choose
from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import check_input_file, reading
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.nifti import read_nifti
from MultiAtlasSegLib.io.scans import read_scan, repaired_intensities

NO_CHANNEL = "none"

_NOT_T1 = re.compile(r"(?<![a-z])(?:t2|tse|pd|flair)", re.IGNORECASE)
_SAME_GRID_MM = 0.01


def read_scan_file(file: ScanFile, progress: Progress) -> Scan:
    if file.frame is None:
        return read_scan(file.path, progress=progress)
    check_input_file(file.path)
    with reading(file.path):
        image = read_nifti(file.path, frame=file.frame)
    for text in image.warnings:
        progress.warn(text)
    return Scan(repaired_intensities(image.voxels, source=file.path), image.grid)


def choose_channels(cases: Sequence[Case], choices: Choices, *, channels: bool) -> tuple[str | None, str | None]:
    """Return the names of the image and of the second channel. No image means each case's only scan.

    Without a choice, the image is the likeliest scan on the labels' own grid, since they were drawn on it. The second
    channel is the next scan if the layout has `channels`; else it must be of another contrast, and on that grid too.
    """
    names = list(dict.fromkeys(name for case in cases for name in case.scans))
    fullest = max(cases, key=lambda case: len(case.scans))
    on_grid = [] if channels or len(fullest.scans) < 2 else _on_the_labels_grid(fullest)
    if choices.image is not None:
        image = choose(choices.image, names, flag="--image", what="scan")
    elif len(fullest.scans) > 1:
        image = next(iter(on_grid or fullest.scans))
    else:
        image = None
    if choices.second_channel is None:
        others = fullest.scans if channels else [name for name in on_grid if _contrast(name) != _contrast(image)]
        return image, next((name for name in others if image not in (name, None)), None)
    if choices.second_channel.casefold() == NO_CHANNEL:
        return image, None
    second = choose(choices.second_channel, names, flag="--second-channel", what="scan")
    if image in (second, None):
        raise SettingsError(f"'{second}' is the image, so it cannot be the second channel. Give --image as well.")
    return image, second


def _on_the_labels_grid(case: Case) -> list[str]:
    """A file that cannot be read matches nothing here, and is refused if it is used."""
    assert case.labels is not None
    names = []
    with contextlib.suppress(InputError):
        path = case.labels.left if isinstance(case.labels, Sides) else case.labels
        grid = read_label_map(path, progress=Progress()).grid.canonical()
        for name, file in case.scans.items():
            with contextlib.suppress(InputError):
                if read_scan_file(file, Progress()).grid.canonical().matches(grid, tolerance_mm=_SAME_GRID_MM):
                    names.append(name)
    return names


def _contrast(name: str | None) -> str:
    found = _NOT_T1.search(name or "")
    return found[0].casefold().replace("tse", "t2") if found else "t1"
