"""A result in the scene: a segmentation, and the nodes that say more about it."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import slicer

from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.measures.tables import recorded_table
from MultiAtlasSegLib.measures.totals import INTRACRANIAL, total_rows
from MultiAtlasSegSlicer.nodes.geometry import Placement, Point, transform_between
from MultiAtlasSegSlicer.nodes.kept import Kept
from MultiAtlasSegSlicer.nodes.segments import fill_segmentation, point_inside, segment_labels, segments_hash
from MultiAtlasSegSlicer.nodes.tables import fill_table
from MultiAtlasSegSlicer.nodes.volumes import fill_volume
from MultiAtlasSegSlicer.result_files import Measurements, ResultFiles

# These are stored in scenes: never change them.
_OWNER, _PART, _PLACES = "MultiAtlasSeg.Result", "MultiAtlasSeg.Part", "MultiAtlasSeg.Places"
_AS_MADE = "MultiAtlasSeg.SegmentsHash.1"
_VOLUMES, _RECORD, _REPORT = "Volumes", "Record", "Report"
_TOTALS, _TISSUES, _FILES = "Totals", "Tissue volumes", "Files"

_STRUCTURE_COLUMNS = {
    "label": int,
    "name": str,
    "voxels": int,
    "volume_mm3": float,
    "confidence": float,
    "flag": str,
    "expected_dice": float,
    "library_min_mm3": float,
    "library_max_mm3": float,
    "soft_volume_mm3": float,
    "lesion_mm3": float,
    "edited": int,
}
_TOTAL_COLUMNS = {"name": str, "volume_mm3": float, "note": str}
_CERTAIN = 0.99  # above it nothing is drawn, or the background would tint the whole scan
_UTF_8 = 106  # its IANA number, which text nodes use
_CONFIDENCE_COLOURS = "vtkMRMLColorTableNodeFileViridis.txt"


class ResultNodes:
    """The nodes that belong to a segmentation. Each refers to it, so they stay together in a saved scene."""

    def __init__(self, segmentation: slicer.vtkMRMLSegmentationNode) -> None:
        self.segmentation = segmentation

    @property
    def scan(self) -> slicer.vtkMRMLScalarVolumeNode | None:
        return self.segmentation.GetNodeReference(self.segmentation.GetReferenceImageGeometryReferenceRole())

    @property
    def table(self) -> slicer.vtkMRMLTableNode | None:
        """One row a structure, as last measured."""
        return self.parts.get(_VOLUMES)

    @property
    def totals(self) -> slicer.vtkMRMLTableNode | None:
        """The rows of totals.csv. A `note` says why one has no volume."""
        return self.parts.get(_TOTALS)

    @property
    def kept(self) -> Kept | None:
        """The files as they were loaded. A scene of version 0.1.0 has none."""
        node = self.parts.get(_FILES)
        return Kept.parse(node.GetText(), source=node.GetName()) if node else None

    @property
    def record_node(self) -> slicer.vtkMRMLTextNode | None:
        """Each run makes a new one, so its attributes are of that run."""
        return self.parts.get(_RECORD)

    @property
    def confidence(self) -> slicer.vtkMRMLScalarVolumeNode | None:
        return self.parts.get("Confidence")

    @property
    def images(self) -> dict[str, slicer.vtkMRMLDisplayableNode]:
        """The confidence, brain mask, tissue classes and the like, by name."""
        return {name: node for name, node in self.parts.items() if node.IsA("vtkMRMLDisplayableNode")}

    @property
    def record(self) -> dict[str, Any]:
        """The content of run.json. Check `record["quality"]["status"]`."""
        node = self.parts.get(_RECORD)
        try:
            return dict(json.loads(node.GetText())) if node else {}
        except ValueError:  # someone edited it in the Texts module
            return {}

    @property
    def report(self) -> str | None:
        """The content of report.html."""
        node = self.parts.get(_REPORT)
        return node.GetText() if node else None

    @property
    def parts(self) -> dict[str, slicer.vtkMRMLNode]:
        """Every node of the result but the segmentation, by name."""
        parts: dict[str, slicer.vtkMRMLNode] = {}
        for node in slicer.util.getNodesByClass("vtkMRMLStorableNode"):
            if node.GetAttribute(_PART) and node.GetNodeReferenceID(_OWNER) == self.segmentation.GetID():
                parts.setdefault(node.GetAttribute(_PART), node)
        return parts

    @property
    def findings(self) -> list[dict[str, Any]]:
        """What the quality check found, worst first: each with `severity`, `message` and its structures' `labels`."""
        return list(self.record.get("quality", {}).get("findings", ()))

    def finding_place(self, index: int) -> Point | None:
        """Return where in the world a finding now is: at its own place, else in its first structure, else None."""
        places = json.loads(self.parts[_RECORD].GetAttribute(_PLACES) or "[]")
        if index < len(places) and places[index]:
            return transform_between(self.segmentation.GetParentTransformNode(), None).TransformDoublePoint(
                *places[index]
            )
        return next(filter(None, map(self.structure_place, self.findings[index]["labels"])), None)

    def structure_place(self, label_id: int) -> Point | None:
        """Return a world point inside a structure; None if it is empty."""
        segment_ids = {label.id: segment_id for segment_id, label in segment_labels(self.segmentation).items()}
        return point_inside(self.segmentation, segment_ids[label_id]) if label_id in segment_ids else None

    def remove_parts(self, spared: Collection[slicer.vtkMRMLNode] = ()) -> None:
        """Remove all but the segmentation. `spared`, and a mask that may have been edited, stay as free nodes."""
        for node in self.parts.values():
            edited = node.IsA("vtkMRMLSegmentationNode") and node.GetAttribute(_AS_MADE) != segments_hash(node)
            if edited or node in spared:
                node.SetNodeReferenceID(_OWNER, None)
            else:
                slicer.mrmlScene.RemoveNode(node)

    def replace(
        self,
        files: ResultFiles,
        placement: Placement,
        scan: slicer.vtkMRMLScalarVolumeNode | None,
        *,
        spared: Collection[slicer.vtkMRMLNode] = (),
    ) -> None:
        """Show a result in place of the last."""
        self.remove_parts(spared)
        labels, table = files.labels
        fill_segmentation(self.segmentation, placement.from_world(labels), table)
        _place(self.segmentation, placement, scan)
        for name, image in files.images.items():
            if isinstance(image, Scan):
                node = self._add("vtkMRMLScalarVolumeNode", name)
                fill_volume(node, placement.from_world(image))
                if name.startswith("Confidence"):
                    _show_as_fraction(node.GetDisplayNode())
            else:
                node = self._add("vtkMRMLSegmentationNode", name)
                fill_segmentation(node, placement.from_world(image[0]), image[1])
                node.GetDisplayNode().SetVisibility(False)
                node.SetAttribute(_AS_MADE, segments_hash(node))
            _place(node, placement, scan)
        self._add("vtkMRMLTextNode", _FILES).SetText(Kept.of(files.kept, labels.grid, placement).text)
        self.update(files.measurements)
        places = [finding.get("place_mm") for finding in self.findings]
        own_places = [place and placement.point_from_world(place) for place in places]
        self.parts[_RECORD].SetAttribute(_PLACES, json.dumps(own_places))

    def update(self, measured: Measurements) -> None:
        """Fill the tables, the record and the report. The segments stay as they are."""
        parts, record = self.parts, measured.record

        def part(kind: str, name: str) -> slicer.vtkMRMLNode:
            return parts.get(name) or self._add(kind, name)

        part("vtkMRMLTextNode", _RECORD).SetText(json.dumps(record, indent=2))
        if measured.report is not None:
            part("vtkMRMLTextNode", _REPORT).SetText(measured.report, _UTF_8)
        if rows := measured.tissue_volumes:
            fill_table(part("vtkMRMLTableNode", _TISSUES), csv_columns(rows[0]), rows)
        fill_table(part("vtkMRMLTableNode", _TOTALS), _TOTAL_COLUMNS, _totals(record))
        fill_table(part("vtkMRMLTableNode", _VOLUMES), _STRUCTURE_COLUMNS, record["structures"])

    def _add(self, kind: str, part: str) -> slicer.vtkMRMLNode:
        node = slicer.mrmlScene.AddNewNodeByClass(kind, f"{self.segmentation.GetName()} {part[0].lower()}{part[1:]}")
        node.SetAttribute(_PART, part)
        node.SetNodeReferenceID(_OWNER, self.segmentation.GetID())
        return node


def is_part(node: slicer.vtkMRMLNode) -> bool:
    return bool(node.GetNodeReferenceID(_OWNER))


def is_ours(segmentation: slicer.vtkMRMLSegmentationNode) -> bool:
    """Tell whether a run of this module made a segmentation."""
    return is_part(segmentation) or bool(ResultNodes(segmentation).parts)


def csv_columns(names: Iterable[str]) -> Mapping[str, type]:
    """Return the types of the columns of one of the library's CSV files."""
    return {name: _STRUCTURE_COLUMNS.get(name, float) for name in names}


def _totals(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    reasons = {INTRACRANIAL: record.get("details", {}).get(INTRACRANIAL, {}).get("reason") or "not measured"}
    return [
        {"name": name, "volume_mm3": volume, "note": "" if volume is not None else reasons.get(name, "cut off")}
        for name, volume in total_rows(record, recorded_table(record))
    ]


def _place(node: slicer.vtkMRMLDisplayableNode, placement: Placement, scan: slicer.vtkMRMLNode | None) -> None:
    placement.adopt(node)
    if node.IsA("vtkMRMLSegmentationNode"):
        node.SetNodeReferenceID(node.GetReferenceImageGeometryReferenceRole(), scan.GetID() if scan else None)


def _show_as_fraction(display: slicer.vtkMRMLScalarVolumeDisplayNode) -> None:
    display.AutoWindowLevelOff()
    display.SetWindowLevelMinMax(0, 1)
    display.SetThreshold(0, _CERTAIN)
    display.ApplyThresholdOn()
    if slicer.mrmlScene.GetNodeByID(_CONFIDENCE_COLOURS):
        display.SetAndObserveColorNodeID(_CONFIDENCE_COLOURS)
