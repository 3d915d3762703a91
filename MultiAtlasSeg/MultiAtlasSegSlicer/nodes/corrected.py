"""A result's segments as they now are, brought back to the voxels and the ids that were measured."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import slicer

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.measures.tables import recorded_table
from MultiAtlasSegLib.pipeline.stored_result import labels_hash
from MultiAtlasSegSlicer.nodes.geometry import Placement, resample, same_voxels, transform_between
from MultiAtlasSegSlicer.nodes.kept import Kept
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.nodes.segments import reference_grid, segment_labels, segmentation_labels, structure_ids
from MultiAtlasSegSlicer.nodes.volumes import node_scan, volume_fault

_SAME_VOLUME = 1e-4  # of a voxel's


@dataclass(frozen=True)
class LabelState:
    """Whether a result's tables are `stale`. `sha256` is of its labels, unless a `fault` keeps them from being read."""

    stale: bool
    sha256: str | None = None
    fault: str | None = None


def label_state(result: ResultNodes) -> LabelState:
    """Compare the segments with what was last measured: by content, so an undo or a saved scene changes nothing."""
    record = result.record
    try:
        labels = corrected_labels(result)
    except InputError as error:
        return LabelState(True, fault=str(error))
    sha256 = labels_hash(labels)
    if "labels_sha256" in record and result.kept:
        return LabelState(sha256 != record["labels_sha256"], sha256)
    ids, counts = np.unique(labels.voxels[labels.voxels != 0], return_counts=True)  # all that version 0.1.0 recorded
    measured = {row["label"]: row["voxels"] for row in record["structures"] if row["voxels"]}
    return LabelState(dict(zip(ids.tolist(), counts.tolist(), strict=True)) != measured, sha256)


def corrected_labels(result: ResultNodes) -> LabelMap:
    """Return the segments as the ids of the result's structures, on the grid of its files.

    An overlap is refused: whichever segment won, it could be the other that was painted.
    """
    node, kept = result.segmentation, result.kept
    if "structures" not in result.record:
        raise InputError(f"'{node.GetName()}' has no record of a run. Measure it with Segment Statistics.")
    placement, table = _placement(result, kept), recorded_table(result.record)
    labels, segments = segmentation_labels(node, placement.own, node.GetParentTransformNode(), disjoint=True)
    ids, codes = structure_ids(node, table), segments.encode(labels.voxels)
    for label in segments:
        if label.id not in ids and (labels.voxels == label.id).any():
            raise InputError(
                f"the segment '{label.name}' is none of this result's structures. "
                "Give it the name of one in the table, or move it to another segmentation."
            )
    by_code = np.array([0, *(ids.get(label.id, 0) for label in segments)], table.ids_by_code.dtype)
    labels = labels.with_voxels(by_code[codes])
    return _changes_only(labels, kept, placement) if kept and kept.deformed else placement.to_world(labels)


def structure_table(result: ResultNodes) -> LabelTable:
    """Return the result's structures. Version 0.1.0 recorded no colours, which its segments have."""
    colours = {label.id: label.color for label in segment_labels(result.segmentation).values()}
    return LabelTable(replace(each, color=each.color or colours.get(each.id)) for each in recorded_table(result.record))


def placed_scan(result: ResultNodes) -> Scan | None:
    """Return the result's scan on the grid of its files, if it is in the scene."""
    scan, placement = result.scan, _placement(result, result.kept)
    if scan is None or volume_fault(scan):
        return None
    own_to_scan = transform_between(result.segmentation.GetParentTransformNode(), scan.GetParentTransformNode())
    placed = placement.to_world(resample(node_scan(scan), placement.own, own_to_scan))
    return placed if np.ptp(placed.voxels) else None


def _placement(result: ResultNodes, kept: Kept | None) -> Placement:
    """A transform that was put on later moves the segments with their scan, and changes no figure."""
    node, grid = result.segmentation, reference_grid(result.segmentation)
    if grid is not None and kept is None:
        placement = Placement.under(node.GetParentTransformNode(), grid)
        measured_mm3 = [row["volume_mm3"] / row["voxels"] for row in result.record["structures"] if row["voxels"]]
        if np.allclose(measured_mm3, placement.world.voxel_volume_mm3, rtol=_SAME_VOLUME, atol=0):
            return placement
    elif grid is not None and kept is not None and not kept.deformed:
        for own in (kept.own, kept.world):  # the second once the run's transform was hardened
            if same_voxels(grid, own):
                return Placement(own, kept.world)
    elif grid is not None and kept is not None and same_voxels(grid, kept.own):
        placement = Placement.under(node.GetParentTransformNode(), kept.own)
        if placement.own_to_world is not None and same_voxels(placement.world, kept.world):
            return Placement(kept.own, kept.world, own_to_world=placement.own_to_world)
    raise InputError(
        f"'{node.GetName()}' is no longer on the voxels that were labelled: its geometry or transform has changed. "
        "Undo that, or measure it with Segment Statistics."
    )


def _changes_only(labels: LabelMap, kept: Kept, placement: Placement) -> LabelMap:
    """Resampling there and back moves every boundary a little, which must not count as a correction."""
    with tempfile.TemporaryDirectory(dir=slicer.app.temporaryPath) as folder:
        kept.write(Path(folder))
        loaded = read_label_map(Path(folder) / "labels.seg.nrrd")
    changed = labels.with_voxels((labels.voxels != placement.from_world(loaded).voxels).astype(np.uint8))
    return loaded.with_voxels(
        np.where(placement.to_world(changed).voxels, placement.to_world(labels).voxels, loaded.voxels)
    )
