"""The regular grid that parallel DICOM slices lie on, or are resampled to."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.io import stored
from MultiAtlasSegLib.io.dicom_slices import Slice
from MultiAtlasSegLib.io.placement import LPS_TO_RAS

SAME_PLACE_MM = 1e-3
OFF_LATTICE = 0.2  # of the distance between slices; positions rounded to 0.1 mm stay below it
_WIDE = 1.5  # a gap this many times another is nearer to two slices than to one
_MOST_UPSAMPLING = 8  # times the number of slices, however close two of them lie


@dataclass(frozen=True)
class Lattice:
    """Slices in the order of the grid's third axis. If they are uneven, `indices` has the fractional place of each."""

    slices: list[Slice]
    grid: Grid
    indices: np.ndarray | None = None
    warnings: Sequence[str] = ()


def fit_lattice(path: Path, slices: Sequence[Slice]) -> Lattice:
    """Return the grid of a volume's slices, or refuse one with a slice missing. It is sheared by a gantry's tilt."""
    stored.checked_shape(path, (*slices[0].size, len(slices)))
    normal = slice_normal(path, slices[0])
    ordered = sorted(slices, key=lambda one: float(normal @ one.position))
    positions = np.array([one.position for one in ordered])
    depths = (positions - positions[0]) @ normal
    gaps, span = np.diff(depths), positions[-1] - positions[0]
    if gaps.min() < SAME_PLACE_MM:
        raise InputError(f"{path} is 4D: several of its slices lie at the same place. Export the one 3D volume to use.")
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if distance_from_line(positions, np.linspace(0, 1, len(ordered))) <= OFF_LATTICE * usual:
        return Lattice(ordered, slice_grid(path, ordered[0], span / len(gaps), len(ordered)))
    _refuse_holes(path, ordered, gaps)
    stray = distance_from_line(positions, depths / depths[-1])
    if stray > OFF_LATTICE * usual:
        raise InputError(
            f"{path} has slices that are shifted against each other: one lies {stray:.3g} mm to the side of a straight "
            "stack. Load it in Slicer, which can resample it, and save it as one image."
        )
    steps = min(round(depths[-1] / gaps.min()), _MOST_UPSAMPLING * len(gaps))
    warning = (
        f"{path} has unevenly spaced slices, from {gaps.min():.3g} to {gaps.max():.3g} mm apart. Its {len(ordered)} "
        f"slices were resampled to {steps + 1}, {depths[-1] / steps:.3g} mm apart, and outputs lie on that grid."
    )
    return Lattice(
        ordered, slice_grid(path, ordered[0], span / steps, steps + 1), depths / depths[-1] * steps, [warning]
    )


def resample_slices(voxels: np.ndarray, indices: np.ndarray, *, nearest: bool) -> np.ndarray:
    """Interpolate `voxels[column, row, slice]`, whose slices lie at `indices`, at each whole index from 0."""
    places = np.interp(np.arange(round(indices[-1]) + 1), indices, np.arange(len(indices)))
    even = np.empty((*voxels.shape[:2], len(places)), voxels.dtype, order="F")
    for index, place in enumerate((np.rint(places) if nearest else places).tolist()):
        below, share = int(place), place % 1
        even[:, :, index] = voxels[:, :, below]
        if share:
            with np.errstate(all="ignore"):
                even[:, :, index] += share * (voxels[:, :, below + 1] - voxels[:, :, below])
    return even


def slice_normal(path: Path, one: Slice) -> np.ndarray:
    normal = np.cross(*np.reshape(one.orientation, (2, 3)))
    if abs(np.linalg.norm(normal) - 1) > 0.1:
        raise stored.damaged(path, "its slices have no valid orientation")
    return np.asarray(normal)


def slice_grid(path: Path, first: Slice, step: np.ndarray, count: int) -> Grid:
    """Return the grid of `count` slices like `first`, each `step` (LPS, mm) from the one before."""
    shape = stored.checked_shape(path, (*first.size, count), allow_slice=True)
    (across, down), (width, height) = np.reshape(first.orientation, (2, 3)), first.spacing_mm
    index2lps = np.eye(4)
    index2lps[:3] = np.transpose([across * width, down * height, step, first.position])
    return stored.checked_grid(path, shape, LPS_TO_RAS @ index2lps)


def distance_from_line(positions: np.ndarray, shares: np.ndarray) -> float:
    """Return the farthest that a position lies from its share of the way from the first position to the last."""
    expected = positions[0] + shares[:, None] * (positions[-1] - positions[0])
    return float(np.linalg.norm(positions - expected, axis=1).max())


def _refuse_holes(path: Path, ordered: Sequence[Slice], gaps: np.ndarray) -> None:
    """Tell a spacing that changes by design, as the slices' thickness does, from anatomy that no slice shows."""
    beside = np.maximum(np.append(gaps[1:], 0), np.append(0, gaps[:-1]))
    thickness = np.array([one.thickness_mm for one in ordered])
    multiples = gaps / gaps.min()
    if np.ptp(thickness) > SAME_PLACE_MM:
        holes = gaps > _WIDE * np.maximum(beside, (thickness[1:] + thickness[:-1]) / 2)
    elif np.abs(multiples - np.rint(multiples)).max() < OFF_LATTICE:
        holes = multiples > _WIDE
    else:
        holes = gaps > _WIDE * beside
    strides = np.diff([one.instance[1] or 0 for one in ordered])
    numbered = bool((strides > 0).all() or (strides < 0).all())
    skips = (np.abs(strides) > np.abs(strides).min()) & numbered
    if not (holes | skips).any():
        return
    at = int(np.argmax(gaps * (skips if skips.any() else holes)))
    others = np.delete(gaps, at)
    where = (
        f"there are {gaps[at]:.3g} mm after slice {at + 1} of {len(ordered)}, and "
        f"{np.sort(others)[(len(others) - 1) // 2]:.3g} mm between {'the' if np.ptp(others) < 0.1 else 'most'} others"
    )
    if numbered and not skips.any():
        raise InputError(
            f"{path} has a gap in its unevenly spaced slices: {where}, though no slice's number is skipped. "
            "If it holds separate slabs, give one of them; else export the whole series again."
        )
    raise InputError(f"{path} has a slice missing: {where}. Export the whole series again.")
