"""The self-test: the demo and a correction, through the logic. It needs no main window."""

from __future__ import annotations

import tempfile
import unittest
from pathlib import Path
from typing import Any

import numpy as np
import slicer

from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegSlicer.nodes.geometry import image_voxels
from MultiAtlasSegSlicer.nodes.segments import segment_labels, segmentation_grid
from MultiAtlasSegSlicer.nodes.tables import table_rows
from MultiAtlasSegSlicer.nodes.volumes import volume_grid
from MultiAtlasSegSlicer.tasks import start_demo

_LOWEST_MEAN_DICE, _LOWEST_DICE = 0.85, 0.7


def check_demo(test: unittest.TestCase, logic: Any) -> None:
    with tempfile.TemporaryDirectory(dir=slicer.app.temporaryPath) as temporary:
        folder = Path(temporary) / "demo"
        demo = start_demo(folder).wait()
        segmentation = logic.segment(demo.scan, demo.library, confidence=True)
        truth = read_label_map(folder / "truth.nii.gz")
    result = logic.result(segmentation)

    found = {label.id: (label.name, label.rgb) for label in segment_labels(segmentation).values()}
    test.assertEqual(found, {label.id: (label.name, label.rgb) for label in PHANTOM_TABLE})
    test.assertTrue(segmentation_grid(segmentation).matches(truth.grid), "the labels are not on the scan's grid")
    test.assertTrue(volume_grid(result.confidence).matches(truth.grid), "the confidence is not on the scan's grid")

    first_segment = segmentation.GetSegmentation().GetNthSegmentID(0)
    voxels = image_voxels(segmentation.GetBinaryLabelmapInternalRepresentation(first_segment))
    dice = list(dice_by_label(voxels, truth.voxels).values())
    test.assertGreaterEqual(np.mean(dice), _LOWEST_MEAN_DICE)
    test.assertGreaterEqual(min(dice), _LOWEST_DICE)
    counted = {label.name: int((voxels == label.id).sum()) for label in PHANTOM_TABLE}
    test.assertEqual({row["name"]: row["voxels"] for row in table_rows(result.table)}, counted)
    test.assertNotEqual(result.record["quality"]["status"], "fail")
    _check_correction(test, logic, segmentation)


def _check_correction(test: unittest.TestCase, logic: Any, segmentation: slicer.vtkMRMLSegmentationNode) -> None:
    """Erase every other voxel of one structure, through Slicer's own code, and measure again."""
    result, segment_id = logic.result(segmentation), segmentation.GetSegmentation().GetNthSegmentID(0)
    name, before = segmentation.GetSegmentation().GetSegment(segment_id).GetName(), table_rows(result.table)
    test.assertFalse(logic.is_stale(segmentation))
    inside = slicer.util.arrayFromSegmentBinaryLabelmap(segmentation, segment_id, result.scan)
    inside[tuple(np.argwhere(inside)[::2].T)] = 0
    slicer.util.updateSegmentBinaryLabelmapFromArray(inside, segmentation, segment_id, result.scan)
    test.assertTrue(logic.is_stale(segmentation))

    logic.measure(segmentation)
    test.assertFalse(logic.is_stale(segmentation))
    expected_mm3 = np.count_nonzero(inside) * np.prod(result.scan.GetSpacing())
    for earlier, row in zip(before, table_rows(result.table), strict=True):
        edited = row["name"] == name
        test.assertEqual(row["edited"], edited)
        test.assertAlmostEqual(row["soft_volume_mm3"], expected_mm3 if edited else earlier["soft_volume_mm3"], places=3)
