"""Scoring one label map against another, wherever their grids lie."""

from __future__ import annotations

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid, bounding_box, make_box
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable, plain_name
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import count_labels
from MultiAtlasSegLib.evaluation.scores import Score, score_labels
from MultiAtlasSegLib.io.files import warn
from MultiAtlasSegLib.io.foreign import ImageLike, path_or_labels
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.limits import MAX_LABELS, MAX_VOXELS
from MultiAtlasSegLib.io.placement import placed_like

_LATTICE_TOLERANCE_VOXELS = 0.01


@dataclass(frozen=True)
class _Side:
    source: str
    labels: LabelMap
    table: LabelTable


@runtime_checkable
class Labelled(Protocol):
    """A `Result`."""

    @property
    def labels(self) -> LabelMap: ...
    @property
    def table(self) -> LabelTable: ...


Comparable = ImageLike | Labelled


def compare(result: Comparable, reference: Comparable, *, progress: Progress | None = None) -> list[Score]:
    """Score every label of one scan that either side holds: a label file, an output folder, an image or a `Result`."""
    ours, theirs = _read(result, "the result", progress), _read(reference, "the reference", progress)
    if not theirs.labels.voxels.any():
        raise InputError(f"{theirs.source} holds no label, so there is nothing to compare with. Check the file.")
    ours = _with_ids_of(ours, theirs, progress)
    volumes = {label: n * ours.labels.grid.voxel_volume_mm3 for label, n in count_labels(ours.labels.voxels).items()}
    names = {label.id: label.name for label in (*ours.table, *theirs.table)}
    scores = score_labels(*_on_one_grid(ours, theirs, progress), progress=progress)
    return [replace(s, name=names.get(s.label, ""), volume_mm3=volumes.get(s.label, 0.0)) for s in scores]


def _read(side: Comparable, role: str, progress: Progress | None) -> _Side:
    if isinstance(side, Labelled):
        return _Side(role, side.labels, side.table)
    given = path_or_labels(side, role, progress)
    if isinstance(given, LabelMap):
        return _Side(role, given, LabelTable(()))
    path = Path(given)
    if path.is_dir():
        path /= "labels.seg.nrrd"
    labels, table = read_named_label_map(path, progress=progress)
    if len(count_labels(labels.voxels)) > MAX_LABELS:
        raise InputError(f"{path} has more than {MAX_LABELS:,} different values. If it is a scan, give its labels.")
    return _Side(str(path), labels, table or LabelTable(()))


def _with_ids_of(ours: _Side, theirs: _Side, progress: Progress | None) -> _Side:
    """Renumber our labels as their namesakes are. Slicer renumbers segments freely, so names count for more."""
    if not (ours.table and theirs.table):
        return ours
    their_names = {label.id: plain_name(label.name) for label in theirs.table}
    our_names = {label.id: plain_name(label.name) for label in ours.table}
    if set(our_names.values()).isdisjoint(their_names.values()):
        warn(progress, f"{ours.source} and {theirs.source} have no name in common, so labels are matched by id.")
        return ours
    uses = Counter(their_names.values()) | Counter(our_names.values())
    by_name = {name: label for label, name in their_names.items() if uses[name] == 1}
    free_ids = itertools.count(max(*our_names, *their_names) + 1)
    renumbered = []
    for label in ours.table:
        new_id = by_name.get(our_names[label.id], label.id)
        if their_names.get(new_id, our_names[label.id]) != our_names[label.id]:
            new_id = next(free_ids)
            warn(progress, f"'{label.name}' has no match by name in {theirs.source}; it is listed as label {new_id}.")
        renumbered.append(replace(label, id=new_id))
    ids = np.array([0, *(label.id for label in renumbered)])
    voxels = ids.astype(np.min_scalar_type(ids.max()))[ours.table.encode(ours.labels.voxels)]
    return _Side(ours.source, ours.labels.with_voxels(voxels), LabelTable(renumbered))


def _on_one_grid(ours: _Side, theirs: _Side, progress: Progress | None) -> tuple[LabelMap, LabelMap]:
    """The reference's grid grows to hold all our labels: it may be cropped, and what lies beyond it is an error too."""
    result = placed_like(ours.labels, theirs.labels.grid)
    reference = placed_like(theirs.labels, result.grid)
    if result.grid.matches(reference.grid):
        return result, reference
    used = bounding_box(result.voxels != 0, margin=1)
    if used is None:
        return reference.with_voxels(np.zeros_like(reference.voxels)), reference
    indices = reference.grid.to_index(result.grid.cropped(used).corners)
    start = np.minimum(np.floor(indices.min(axis=0)), 0)
    stop = np.maximum(np.ceil(indices.max(axis=0)) + 1, reference.grid.shape)
    if reference.grid.box_around(result.grid.corners) is None or np.prod(stop - start) > MAX_VOXELS:
        raise InputError(
            f"{ours.source} and {theirs.source} do not lie at the same place and scale: their centres are "
            f"{np.linalg.norm(result.grid.centre - reference.grid.centre):.0f} mm apart. Check both files."
        )
    reference = reference.cropped(make_box(start, stop))
    if not _share_a_lattice(result.grid, reference.grid):
        warn(progress, f"{ours.source} has other voxels than {theirs.source}, and is resampled to the nearest.")
    return _nearest(result, reference.grid), reference


def _share_a_lattice(first: Grid, second: Grid) -> bool:
    steps, corners = (second.world2index @ first.index2world)[:3, :3], second.to_index(first.corners)
    whole = np.abs(corners - np.rint(corners)).max() < _LATTICE_TOLERANCE_VOXELS
    return bool(whole and abs(np.abs(steps).sum() - 3) < _LATTICE_TOLERANCE_VOXELS)


def _nearest(labels: LabelMap, grid: Grid) -> LabelMap:
    from scipy import ndimage

    matrix = labels.grid.world2index @ grid.index2world
    voxels = ndimage.affine_transform(
        labels.voxels, matrix[:3, :3], matrix[:3, 3], output_shape=grid.shape, order=0, mode="grid-constant"
    )
    return LabelMap(voxels, grid)
