"""The self-test: the demo, through the logic. It needs no main window."""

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
