"""Finding which labels a result holds now: its two label files can each be corrected by hand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable, plain_name
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_maps import whole_labels
from MultiAtlasSegLib.io.placement import AnyVolume, placed_like
from MultiAtlasSegLib.io.seg_nrrd import Segment, labels_present, merge_layers, parse_segments
from MultiAtlasSegLib.io.volumes import read_stored_image
from MultiAtlasSegLib.pipeline.stored_result import AUTOMATIC_NAME, LABEL_NAMES, StoredResult, labels_hash

_LATTICE_TOLERANCE_VOXELS = 0.02
_SAME_CONFIDENCE = 1e-9  # sums of the same values in another order differ by less


@dataclass(frozen=True, eq=False)
class CurrentLabels:
    """`labels` differ from those last measured if `changed`. `outdated` names the label files that lack them.

    `automatic` is None if no file holds the automatic labels any more. `reverts` says that the labels undo most of a
    measured correction, which the outdated file alone still holds.
    """

    labels: LabelMap
    changed: bool
    outdated: tuple[str, ...]
    automatic: LabelMap | None
    reverts: bool


def current_labels(
    result: StoredResult, record: Mapping[str, Any], table: LabelTable, confidence: Scan, progress: Progress
) -> CurrentLabels:
    """Read a result's label files onto the grid of its `confidence`, and take the one that was corrected.

    Raises:
        InputError: Both were corrected and they disagree, or one is not a label map of this result.
    """
    nifti, nrrd = LABEL_NAMES
    hashes = result.label_file_hashes()
    if not hashes:
        raise InputError(f"{result.path(nifti)} and {result.names(nrrd)} are both missing. Restore one of them.")
    files: dict[str, LabelMap] = {}
    for name in hashes:
        is_same = name == nrrd and nifti in files and hashes == record.get("label_files")
        files[name] = files[nifti] if is_same else _read(result.path(name), confidence.grid, table, progress)
    ids = {name: labels_hash(labels) for name, labels in files.items()}
    automatic = _automatic(result, record, files, table, confidence, progress)
    measured = record.get("labels_sha256") or (automatic and labels_hash(automatic))
    corrected = [name for name in files if ids[name] != measured]
    if len({ids[name] for name in corrected}) > 1:
        count = np.count_nonzero(files[nifti].voxels != files[nrrd].voxels)
        raise InputError(
            f"{result.path(nifti)} and {result.names(nrrd)} disagree in {count:,} voxels, and both may be edited. "
            "Nothing was changed. Move away the one that you do not want, and run measure again."
        )
    chosen = (corrected or list(files))[0]
    outdated = tuple(name for name in LABEL_NAMES if ids.get(name) != ids[chosen])
    reverts = any(_reverts(files[chosen], files[name], automatic) for name in outdated if name in files)
    return CurrentLabels(files[chosen], bool(corrected), outdated, automatic, reverts)


def _reverts(labels: LabelMap, earlier: LabelMap, automatic: LabelMap | None) -> bool:
    if automatic is None:
        return False
    edits = earlier.voxels != automatic.voxels
    return bool(2 * np.count_nonzero(labels.voxels[edits] == automatic.voxels[edits]) > np.count_nonzero(edits))


def counts_and_confidence(labels: LabelMap, table: LabelTable, confidence: Scan) -> tuple[list[int], list[float]]:
    """Return each code's number of voxels, and the mean confidence in them."""
    labelled = labels.voxels != 0
    codes = table.encode(labels.voxels[labelled])
    counts = np.bincount(codes, minlength=table.code_count)
    sums = np.bincount(codes, confidence.voxels[labelled], minlength=table.code_count)
    return counts.tolist(), (sums / np.maximum(counts, 1)).tolist()


def automatic_rows(record: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """Return run.json's `structures` as they were before any correction."""
    return list(record.get("edit", record)["structures"])


def edited_ids(current: CurrentLabels, record: Mapping[str, Any], table: LabelTable, confidence: Scan) -> set[int]:
    """Return the structures that gained or lost a voxel against the automatic labels."""
    if current.automatic is None:
        earlier = {row["label"] for row in record["structures"] if row.get("edited")}
        return earlier | _with_other_figures(current.labels, record, table, confidence)
    differs = current.labels.voxels != current.automatic.voxels
    return {
        int(each) for labels in (current.labels, current.automatic) for each in np.unique(labels.voxels[differs])
    } - {0}


def on_lattice(volume: AnyVolume, grid: Grid) -> AnyVolume | None:
    """Return a cropped, padded or reoriented copy of an image on its first grid. None if it was resampled or moved."""
    volume = placed_like(volume, grid)
    matrix = (grid.world2index @ volume.grid.index2world)[:3]
    steps, corners = np.rint(matrix[:, :3]), grid.to_index(volume.grid.corners)
    stray = max(np.abs(matrix[:, :3] - steps).max(), np.abs(corners - np.rint(corners)).max())
    if stray > _LATTICE_TOLERANCE_VOXELS or not np.array_equal(steps @ steps.T, np.eye(3)):
        return None
    flipped = tuple(np.flatnonzero(steps.sum(axis=1) < 0).tolist())
    voxels = np.flip(volume.voxels.transpose(np.abs(steps).argmax(axis=1)), flipped)
    start = -np.rint(corners.min(axis=0))
    whole = type(volume)(voxels, Grid(voxels.shape, np.eye(4))).cropped(make_box(start, start + grid.shape))
    return type(volume)(whole.voxels, grid)


def _read(path: Path, grid: Grid, table: LabelTable, progress: Progress) -> LabelMap:
    image = read_stored_image(path, labels=True, progress=progress)
    ids = whole_labels(image.voxels, source=path, rounding=image.rounding)
    found = table
    if image.fields:
        segments = _identified(parse_segments(path, image.fields), table)
        ids = merge_layers(path, ids, segments, progress)
        found = LabelTable({segment.label.id: segment.label for segment in segments}.values())
    stored = LabelMap(ids, image.grid)
    for label in labels_present(stored, found):
        if label.id not in table:
            what = f"the segment '{label.name}'" if image.fields else f"the value {label.id}"
            raise InputError(
                f"{path} holds {what}, which is none of this result's structures. Nothing was changed. Erase it, or "
                f"give it the {'name' if image.fields else 'id'} of a structure in volumes.csv."
            )
    labels = on_lattice(stored, grid)
    if labels is None or np.count_nonzero(labels.voxels) != np.count_nonzero(ids):
        raise InputError(
            f"{path} does not lie on the scan's voxels: it was resampled or moved, or reaches beyond the scan. "
            "Nothing was changed. Export it again with the scan as the reference volume."
        )
    return labels


def _identified(segments: Sequence[Segment], table: LabelTable) -> list[Segment]:
    """Give segments the ids of their structures: by name, else by tag. Slicer's own label values mean nothing."""
    by_name: dict[str, list[int]] = {}
    for label in table:
        by_name.setdefault(plain_name(label.name), []).append(label.id)
    identified = []
    for unknown, segment in enumerate(segments, start=int(table.ids_by_code[-1]) + 1):
        named, own = by_name.get(plain_name(segment.label.name), []), segment.label.id
        kept = own in named or (segment.tagged and own in table)
        label_id = named[0] if len(named) == 1 else own if kept else unknown
        identified.append(replace(segment, label=Label(label_id, segment.label.name)))
    return identified


def _automatic(
    result: StoredResult,
    record: Mapping[str, Any],
    files: Mapping[str, LabelMap],
    table: LabelTable,
    confidence: Scan,
    progress: Progress,
) -> LabelMap | None:
    """Version 0.1.0 kept neither a copy nor a hash, but its figures recognise the labels that they came from."""
    known = record.get("edit", record).get("labels_sha256")

    def is_automatic(labels: LabelMap) -> bool:
        return labels_hash(labels) == known if known else _fits(labels, record, table, confidence)

    path = result.path(AUTOMATIC_NAME)
    if not path.exists():
        fitting = {labels_hash(labels): labels for labels in files.values() if is_automatic(labels)}
        return next(iter(fitting.values())) if len(fitting) == 1 else None
    kept = _read(path, confidence.grid, table, progress)
    if not is_automatic(kept):
        raise InputError(
            f"{path} no longer holds the automatic labels. Nothing was changed. If it holds your correction, rename "
            f"it to {result.names(LABEL_NAMES[0])}; otherwise move it away."
        )
    return kept


def _fits(labels: LabelMap, record: Mapping[str, Any], table: LabelTable, confidence: Scan) -> bool:
    return not _with_other_figures(labels, record, table, confidence)


def _with_other_figures(labels: LabelMap, record: Mapping[str, Any], table: LabelTable, confidence: Scan) -> set[int]:
    counts, means = counts_and_confidence(labels, table, confidence)
    return {
        row["label"]
        for row in automatic_rows(record)
        for code in [table.code(row["label"])]
        if counts[code] != row["voxels"] or abs(means[code] - row["confidence"]) > _SAME_CONFIDENCE
    }
