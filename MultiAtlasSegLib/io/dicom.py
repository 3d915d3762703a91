"""A DICOM series as one volume. Slices are ordered by their positions, never by their names or numbers."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.dicom_files import dicom_files, is_dicom_file, is_dicom_segmentation, quiet_pydicom
from MultiAtlasSegLib.io.dicom_pixels import load_slices
from MultiAtlasSegLib.io.dicom_seg import read_dicom_seg
from MultiAtlasSegLib.io.dicom_slices import NoSlices, Slice, read_slices
from MultiAtlasSegLib.io.dicom_spacing import Lattice, fit_lattice, resample_slices
from MultiAtlasSegLib.io.dicom_stacks import choose_stack, sort_into_stacks
from MultiAtlasSegLib.io.files import check_input_file

_MOST_FILES_NAMED = 3


@dataclass
class _Headers:
    slices: list[Slice] = field(default_factory=list)
    unreadable: list[Path] = field(default_factory=list)
    without_slices: dict[Path, NoSlices] = field(default_factory=dict)


def read_dicom(path: Path, *, series: str | None, labels: bool = False, progress: Progress) -> stored.StoredImage:
    """Read the volume in a folder, or the one that a file belongs to. See `read_stored_image` for `labels`."""
    with quiet_pydicom():
        if (labels or path.is_file()) and (segmentation := _only_segmentation(path)):
            return read_dicom_seg(segmentation, progress)
        lattice = find_volume(path, series=series, progress=progress)
        voxels = load_slices(lattice.slices, progress)
    if lattice.indices is not None:
        voxels = resample_slices(voxels, lattice.indices, nearest=labels)
    return stored.StoredImage(voxels, lattice.grid, lattice.warnings)


def find_volume(path: Path, *, series: str | None, progress: Progress) -> Lattice:
    """Return the slices and the grid of the volume that `read_dicom` reads, from the headers alone."""
    headers = _scan_headers(path, progress)
    stack = choose_stack(path, sort_into_stacks(headers.slices), series=series)
    first = stack.slices[0]
    if first.is_color:
        raise stored.not_scalar(path, "RGB")
    lattice = fit_lattice(path, stack.slices)
    if not first.is_tile:
        _check_ends(path, lattice.slices, headers.slices, headers.unreadable)
    numbers = [one.instance[1] or 0 for one in headers.slices if one.series == first.series]
    late = min(numbers) == 2 < max(numbers) and not first.is_tile
    warnings = [f"{path} begins at slice number 2, so its first slice may be missing."] if late else []
    left_out = dict.fromkeys(headers.unreadable, "is a damaged DICOM file") | {
        file: "belongs to the series but has no place in it"
        for file, why in headers.without_slices.items()
        if why.series_uid == first.series.uid
    }
    skipped = [f"{file} {why}, and was left out. Check that the scan is whole." for file, why in left_out.items()]
    return replace(lattice, warnings=[*lattice.warnings, *warnings, *skipped[:_MOST_FILES_NAMED]])


def _only_segmentation(path: Path) -> Path | None:
    found = [file for file in (dicom_files(path) if path.is_dir() else [path]) if is_dicom_segmentation(file)]
    if len(found) > 1:
        raise InputError(f"{path} holds {len(found)} DICOM segmentations. Give the file of one, such as {found[0]}.")
    return found[0] if found else None


def _scan_headers(path: Path, progress: Progress) -> _Headers:
    headers, segmentations = _Headers(), 0
    for file in dicom_files(path):
        progress.check()
        if is_dicom_segmentation(file):
            segmentations += 1
            continue
        try:
            headers.slices += read_slices(file)
        except NoSlices as why:
            if file.name.upper() != "DICOMDIR":
                headers.without_slices[file] = why.with_traceback(None)
        except Exception:  # pydicom raises errors of every kind on a damaged file
            headers.unreadable.append(file)
    unreadable, others = headers.unreadable, headers.without_slices
    if path in others:
        raise InputError(f"{path} {others[path]}")
    if path in unreadable or (unreadable and not headers.slices):
        raise stored.damaged(path if path in unreadable else unreadable[0], "its DICOM header cannot be read")
    if headers.slices:
        return headers
    if segmentations:
        raise stored.is_a_segmentation(path)
    if others:
        commonest = Counter(map(str, others.values())).most_common(1)[0][0]
        example = next(file for file, why in others.items() if str(why) == commonest)
        raise InputError(f"{path} holds no DICOM volume: {example} {commonest}")
    raise InputError(f"{path} holds no DICOM images. Give an image file, or the folder of a DICOM series.")


def _check_ends(path: Path, ordered: list[Slice], everything: list[Slice], unreadable: list[Path]) -> None:
    """A slice lost at either end leaves no gap in space. It may leave one in the slices' numbers, or a broken file."""
    numbers = {one.instance[1] for one in everything if one.series == ordered[0].series and one.instance[1] is not None}
    if len(numbers) == len(ordered) > 2 and max(numbers) - min(numbers) == len(numbers):
        missing = next(number for number in range(min(numbers), max(numbers)) if number not in numbers)
        raise InputError(f"{path} has a slice missing: it lacks number {missing}. Export the whole series again.")
    folders = {one.file.parent for one in ordered}
    names = {_without_digits(one.file.name) for one in ordered}
    for file in (file for folder in folders for file in folder.iterdir() if _without_digits(file.name) in names):
        if not file.is_dir():
            check_input_file(file)  # a slice whose copying or fetching never began
            if not is_dicom_file(file):
                raise stored.damaged(file, "it is named like the slices beside it, but is no DICOM file")
    alone = all(one.series == ordered[0].series for one in everything if one.file.parent in folders)
    for file in unreadable:
        if alone and file.parent in folders:
            raise stored.damaged(file, "its DICOM header cannot be read, so the series may have a slice missing")


def _without_digits(name: str) -> str:
    return re.sub("[0-9]+", "0", name)
