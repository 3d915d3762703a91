"""An atlas's files, checked and brought to one grid. The outcome depends on those files alone, not on the library.

Labels are therefore held as ranks: 1 for the smallest value in the file, 2 for the next, and 0 for the background.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.cache_entries import Arrays
from MultiAtlasSegLib.atlases.layout import AtlasFiles
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Box, Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Event, Progress
from MultiAtlasSegLib.io.label_maps import read_label_map, read_named_label_map
from MultiAtlasSegLib.io.limits import MAX_LABELS
from MultiAtlasSegLib.io.placement import placed_like
from MultiAtlasSegLib.io.scans import read_scan

VOXEL_ARRAYS = ("image", "second_channel", "labels", "initial_labels")

_MARGIN_VOXELS = 4
_SAME_GRID_VOXELS = 0.05
_SAMPLE_POINTS = 50_000
_LEAST_OVERLAP = 0.5
_WHOLE_OVERLAP, _WHOLE_FOREGROUND = 0.99, 0.9
# The share of neighbouring foreground voxels that are equal: about 0.9 in label maps, and under 0.2 in scans.
_FLAT, _TEXTURED = 0.6, 0.3
_FEWEST_INTENSITIES = 32
_MODE_STRIDE = 3


@dataclass(frozen=True, eq=False)
class AtlasFacts:
    """What is known of an atlas without its voxels. The arrays are indexed by rank, and positions are in the world."""

    grid: Grid
    values: tuple[int, ...]
    initial_values: tuple[int, ...]
    segments: Mapping[int, Label]
    voxel_counts: np.ndarray
    centres_mm: np.ndarray
    boxes_mm: np.ndarray
    warnings: tuple[str, ...]

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> AtlasFacts:
        text = json.loads(arrays["text"].tobytes())
        return cls(
            Grid(arrays["shape"], arrays["index2world"]),
            tuple(arrays["values"].tolist()),
            tuple(arrays["initial_values"].tolist()),
            {value: Label(value, name, color and tuple(color)) for value, name, color in text["segments"]},
            arrays["voxel_counts"],
            arrays["centres_mm"],
            arrays["boxes_mm"],
            tuple(text["warnings"]),
        )

    def warnings_about(self, files: AtlasFiles) -> list[str]:
        """Return the warnings with these files' names: the same content may have been cached under others."""
        warnings = list(self.warnings)
        for role, path in files.by_folder.items():
            warnings = [text.replace(_placeholder(role), str(path)) for text in warnings]
        return warnings


def decode_atlas(files: AtlasFiles, progress: Progress) -> Arrays:
    """Return the `VOXEL_ARRAYS` that the atlas has, and the arrays of its `AtlasFacts`."""
    events: list[Event] = []
    progress = progress.silent().also(events.append)
    as_stored = read_scan(files.image, series=files.series, progress=progress)
    image, stored_grid = as_stored.canonical(), as_stored.grid
    del as_stored
    progress.check()
    labels, segments = _read_labels(files, image, progress)
    image_flatness = _flatness(image.voxels)
    labels, values = _ranked(placed_like(labels, stored_grid).canonical(), files.labels)
    if len(values) >= _FEWEST_INTENSITIES and _flatness(labels.voxels) < _TEXTURED:
        raise _not_labels(files, image_flatness)
    labels = placed_labels(labels, files.labels, image, files.image, progress)
    if image_flatness > _FLAT:
        _refuse_label_map_as_image(files, image, labels, progress)
    volumes: dict[str, Volume] = {"image": image, "labels": labels}
    initial_values = np.zeros(0, np.int64)
    if files.initial_labels is not None:
        initial = placed_like(read_label_map(files.initial_labels, progress=progress), stored_grid).canonical()
        initial, initial_values = _ranked(initial, files.initial_labels)
        volumes["initial_labels"] = placed_labels(initial, files.initial_labels, image, files.image, progress)
    if files.second_channel is not None:
        channel = placed_like(read_scan(files.second_channel, progress=progress), stored_grid).canonical()
        volumes["second_channel"] = _placed_channel(channel, files.second_channel, labels, files.image)

    box = _content_box(image, labels)
    volumes = {name: volume.cropped(box) for name, volume in volumes.items()}
    grid = volumes["image"].grid
    text = {
        "segments": [(label.id, label.name, label.color) for label in segments],
        "warnings": [_without_paths(event.text, files) for event in events if event.kind == "warning"],
    }
    return {
        **{name: volume.voxels for name, volume in volumes.items()},
        **_measure(volumes["labels"], len(values)),
        "shape": np.array(grid.shape),
        "index2world": grid.index2world,
        "values": values,
        "initial_values": initial_values,
        "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
    }


def _read_labels(files: AtlasFiles, image: Scan, progress: Progress) -> tuple[LabelMap, tuple[Label, ...]]:
    try:
        labels, table = read_named_label_map(files.labels, progress=progress)
    except InputError as error:
        if _flatness(image.voxels) > _FLAT and _is_textured_scan(files.labels, progress):
            raise _swapped(files) from error
        raise
    return labels, tuple(table or ())


def _is_textured_scan(path: Path, progress: Progress) -> bool:
    try:
        return _flatness(read_scan(path, progress=progress).voxels) < _TEXTURED
    except InputError:
        return False


def _flatness(voxels: np.ndarray) -> float:
    """Return the share of neighbouring foreground voxels that are equal: the median of the three axes.

    The background of a normalised or padded scan is constant without being 0, so the commonest value counts as one too.
    """
    values, counts = np.unique(voxels[::_MODE_STRIDE, ::_MODE_STRIDE, ::_MODE_STRIDE], return_counts=True)
    background = values[counts.argmax()] if len(values) > 2 else 0
    shares = []
    for axis in range(3):
        lines = np.moveaxis(voxels, axis, 2)[::2, ::2]
        foreground = (lines != 0) & (lines != background)
        both = foreground[..., 1:] & foreground[..., :-1]
        equal = (lines[..., 1:] == lines[..., :-1])[both]
        shares.append(equal.mean() if equal.size else 0.0)
    return float(np.median(shares))


def _swapped(files: AtlasFiles) -> InputError:
    return InputError(
        f"{files.image} looks like a label map and {files.labels} like a scan: they seem swapped. Exchange them."
    )


def _not_labels(files: AtlasFiles, image_flatness: float) -> InputError:
    if image_flatness > _FLAT:
        return _swapped(files)
    return InputError(
        f"{files.labels} looks like a scan, not a label map: most neighbouring voxels differ. "
        f"Put the labels of {files.image} in its place."
    )


def _refuse_label_map_as_image(files: AtlasFiles, image: Scan, labels: LabelMap, progress: Progress) -> None:
    if np.array_equal(image.voxels != 0, labels.voxels != 0) and np.array_equal(
        np.searchsorted(np.unique(np.append(image.voxels, 0)), image.voxels), labels.voxels
    ):
        raise InputError(f"{files.image} is the same label map as {files.labels}. Put the scan in its place.")
    progress.warn(f"{files.image} looks like a label map, not a scan: most neighbouring voxels are equal.")


def _ranked(labels: LabelMap, path: Path) -> tuple[LabelMap, np.ndarray]:
    values = np.unique(labels.voxels[labels.voxels != 0]).astype(np.int64)
    if not len(values):
        raise InputError(f"{path} holds no label: every voxel is 0. Export the labels again.")
    if len(values) > MAX_LABELS:
        raise InputError(f"{path} holds {len(values)} values; the limit is {MAX_LABELS} labels. Is it a scan?")
    ranks = LabelTable(Label(value, "") for value in values.tolist()).encode(labels.voxels)
    return labels.with_voxels(ranks), values


def placed_labels(labels: LabelMap, path: Path, image: Scan, image_path: Path, progress: Progress) -> LabelMap:
    """Return labels on their image's grid, by world position, after checking that they lie on it."""
    points = _labelled_points(labels)
    inside, values = _sample(image, points)
    ranks = np.unique(_sample(labels, points)[1], return_inverse=True)[1]
    # By label too, since one that means "not traced here" may be painted over the padding.
    covered = max(np.mean(values != 0), np.median(np.bincount(ranks, values != 0) / np.bincount(ranks)))
    if covered < _LEAST_OVERLAP:
        apart_mm = np.linalg.norm(points.mean(axis=0) - image.grid.cropped(_content_box(image)).centre)
        raise InputError(
            f"{path} does not overlap {image_path}: {1 - covered:.0%} of the labelled voxels lie outside it, and their "
            f"centres are {apart_mm:.0f} mm apart. Export the labels again with that image as the reference volume."
        )
    if inside < _WHOLE_OVERLAP:
        progress.warn(f"{1 - inside:.0%} of the labelled voxels of {path} lie beyond {image_path}, and are left out.")
    elif covered < _WHOLE_FOREGROUND:
        progress.warn(f"{1 - covered:.0%} of the labelled voxels of {path} lie where {image_path} is empty.")
    return LabelMap(_resampled(labels, image.grid, order=0), image.grid)


def _placed_channel(channel: Scan, path: Path, labels: LabelMap, image_path: Path) -> Scan:
    _, values = _sample(channel, _labelled_points(labels))
    if np.count_nonzero(values) < _LEAST_OVERLAP * len(values):
        raise InputError(f"{path} does not overlap {image_path}. Register it to that image, and save it again.")
    return Scan(_resampled(channel, labels.grid, order=1), labels.grid)


def _labelled_points(labels: LabelMap) -> np.ndarray:
    flat = np.flatnonzero(labels.voxels)
    chosen = flat[:: len(flat) // _SAMPLE_POINTS + 1]
    return labels.grid.to_world(np.column_stack(np.unravel_index(chosen, labels.grid.shape)))


def _sample(scan: Volume, points: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the share of the points that lie on the scan's grid, and the nearest voxel's value or 0 for each."""
    indices = np.rint(scan.grid.to_index(points))
    inside = ((indices >= 0) & (indices < scan.grid.shape)).all(axis=1)
    values = np.zeros(len(points), np.float32)
    values[inside] = scan.voxels[tuple(indices[inside].astype(int).T)]
    return float(inside.mean()), values


def _resampled(volume: Volume, grid: Grid, *, order: int) -> np.ndarray:
    if volume.grid.matches(grid, tolerance_mm=_SAME_GRID_VOXELS * grid.spacing_mm.min()):
        return volume.voxels
    from scipy import ndimage

    matrix = volume.grid.world2index @ grid.index2world
    moved = ndimage.affine_transform(volume.voxels, matrix, output_shape=grid.shape, order=order, mode="grid-constant")
    return np.asarray(moved)


def _content_box(*volumes: Volume) -> Box:
    box = bounding_box(np.logical_or.reduce([volume.voxels != 0 for volume in volumes]), margin=_MARGIN_VOXELS)
    assert box is not None, "an empty scan is refused when it is read"
    return box


def _measure(labels: Volume, count: int) -> Arrays:
    from scipy import ndimage

    indices = np.nonzero(labels.voxels)
    ranks = labels.voxels[indices]
    counts = np.bincount(ranks, minlength=count + 1)
    sums = np.column_stack([np.bincount(ranks, along, minlength=count + 1) for along in indices])
    boxes = np.full((count + 1, 2, 3), np.nan)
    for rank, box in enumerate(ndimage.find_objects(labels.voxels, count), start=1):
        if box is not None:
            corners = labels.grid.to_world(list(itertools.product(*((part.start, part.stop - 1) for part in box))))
            boxes[rank] = corners.min(axis=0), corners.max(axis=0)
    centres = labels.grid.to_world(sums / np.maximum(counts, 1)[:, None])
    return {"voxel_counts": counts, "centres_mm": centres, "boxes_mm": boxes}


def _placeholder(role: str) -> str:
    return f"\0{role}\0"


def _without_paths(text: str, files: AtlasFiles) -> str:
    for role, path in sorted(files.by_folder.items(), key=lambda item: -len(str(item[1]))):
        text = text.replace(str(path), _placeholder(role))
    return text
