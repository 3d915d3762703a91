"""A DICOM series as one volume. Slices are ordered by their positions, never by their names or numbers."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.dicom_files import dicom_files, is_dicom_file
from MultiAtlasSegLib.io.dicom_pixels import load_slices
from MultiAtlasSegLib.io.dicom_slices import Slice, read_slices
from MultiAtlasSegLib.io.dicom_stacks import choose_stack, sort_into_stacks
from MultiAtlasSegLib.io.files import check_input_file
from MultiAtlasSegLib.io.placement import LPS_TO_RAS

_SAME_PLACE_MM = 1e-3
_OFF_LATTICE = 0.2  # of the distance between slices; positions rounded to 0.1 mm stay below it


def read_dicom(path: Path, *, series: str | None, progress: Progress) -> stored.StoredImage:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # they quote the values in the header
        slices, unreadable = _scan_headers(path, progress)
        stack = choose_stack(path, sort_into_stacks(slices), series=series)
        first = stack.slices[0]
        if first.is_color:
            raise stored.not_scalar(path, "RGB")
        shape = stored.checked_shape(path, (*first.size, len(stack.slices)))
        ordered, index2lps = _lattice(path, stack.slices)
        grid = stored.checked_grid(path, shape, LPS_TO_RAS @ index2lps)
        _check_ends(path, ordered, slices, unreadable)
        voxels = load_slices(ordered, progress)
    skipped = [
        f"{file} is a damaged DICOM file, and was left out. Check that the scan is whole." for file in unreadable
    ]
    numbers = [one.instance[1] or 0 for one in slices if one.series == first.series]
    late = (
        [f"{path} begins at slice number 2, so its first slice may be missing."]
        if min(numbers) == 2 < max(numbers)
        else []
    )
    return stored.StoredImage(voxels, grid, late + skipped[:3])


def _scan_headers(path: Path, progress: Progress) -> tuple[list[Slice], list[Path]]:
    slices, unreadable = [], []
    for file in dicom_files(path):
        progress.check()
        try:
            slices += read_slices(file)
        except Exception:  # pydicom raises errors of every kind on a damaged file
            unreadable.append(file)
    if path in unreadable or (unreadable and not slices):
        raise stored.damaged(path if path in unreadable else unreadable[0], "its DICOM header cannot be read")
    if path.is_file() and path.name.upper() != "DICOMDIR" and all(one.file != path for one in slices):
        raise InputError(f"{path} is a DICOM file without a positioned image. Give a slice of the scan, or its folder.")
    if not slices:
        raise InputError(f"{path} holds no DICOM images. Give an image file, or the folder of a DICOM series.")
    return slices, unreadable


def _lattice(path: Path, slices: Sequence[Slice]) -> tuple[list[Slice], np.ndarray]:
    """Return the slices in order, and their matrix. The third axis follows the positions, whatever the tilt."""
    across, down = np.reshape(slices[0].orientation, (2, 3))
    normal = np.cross(across, down)
    if abs(np.linalg.norm(normal) - 1) > 0.1:
        raise stored.damaged(path, "its slices have no valid orientation")
    ordered = sorted(slices, key=lambda one: float(normal @ one.position))
    positions = np.array([one.position for one in ordered])
    gaps = np.diff(positions @ normal)
    if gaps.min() < _SAME_PLACE_MM:
        raise InputError(f"{path} is 4D: several of its slices lie at the same place. Export the one 3D volume to use.")
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if gaps.max() > 1.5 * usual:
        raise InputError(
            f"{path} has a slice missing: there are {gaps.max():.3g} mm after slice {np.argmax(gaps) + 1} of "
            f"{len(ordered)}, and {usual:.3g} mm between the others. Export the whole series again."
        )
    step = (positions[-1] - positions[0]) / len(gaps)
    stray = np.linalg.norm(positions - positions[0] - np.arange(len(ordered))[:, None] * step, axis=1).max()
    if stray > _OFF_LATTICE * usual:
        raise InputError(
            f"{path} has unevenly spaced slices: one lies {stray:.3g} mm from its place in a regular stack. "
            "Load it in Slicer, which can resample it, and save it as one image."
        )
    matrix = np.eye(4)
    width, height = ordered[0].spacing_mm
    matrix[:3] = np.transpose([across * width, down * height, step, positions[0]])
    return ordered, matrix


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
