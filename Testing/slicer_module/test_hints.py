"""A lesion and a region hint go in as nodes, and a finding leads to its place."""

import numpy as np
import pytest
import slicer
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib import InputError
from MultiAtlasSegSlicer.nodes.hints import roi_box, roi_fault
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.nodes.volumes import volume_placement
from MultiAtlasSegSlicer.result_files import read_result
from slicer_module import quick, scenes, user
from support import libraries

SHIFT = np.eye(4) + np.eye(4, k=3) * 40  # to the right


def roi_node(centre, size):
    roi = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsROINode", "Box")
    roi.SetCenter(*centre)
    roi.SetSize(*size)
    return roi


def test_one_segment_is_the_lesion_whatever_covers_it_and_belongs_to_its_scan(panel, tmp_path):
    ui, (image, labels) = panel.advanced.ui, libraries.blocks()
    scan, lesion = scenes.volume_node(image, libraries.AFFINE), np.zeros(labels.shape, bool)
    lesion[4:7, 6:9, 6:9] = True
    drawn = scenes.painted(scan, {"Tumour": lesion, "Notes": labels == 4}, "Drawn")
    quick.prepare(panel, scan, libraries.write_library(tmp_path / "library", ("a",)))
    user.select(ui.lesionSelector, drawn)
    user.choose(ui.lesionSegmentBox, "Tumour")
    user.select(panel.segment.ui.outputSelector, drawn)
    assert "which the result would replace" in panel.segment.ui.reasonLabel.text
    user.select(panel.segment.ui.outputSelector, None)
    user.select(ui.roiSelector, roi_node((-1, -10, 28), (30, 30, 30)))
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    result = ResultNodes(panel.session.parameters.output)
    found = scenes.exported(result.segmentation, scan)
    assert not found[lesion].any() and (found == 4).sum() > 0.8 * (labels == 4).sum()
    assert [row["lesion_mm3"] for row in result.record["structures"]] == [27 * 12, 0, 0]
    assert "roi" in result.record["inputs"] and drawn.GetDisplayNode().GetVisibility()

    drawn.GetSegmentation().RemoveSegment(panel.session.parameters.lesion_segment)
    panel.enter()
    assert "Choose the lesion's segment again" in panel.segment.ui.reasonLabel.text
    user.select(panel.segment.ui.scanSelector, scenes.volume_node(image, libraries.AFFINE, "Next"))
    assert ui.lesionSelector.currentNode() is None and ui.roiSelector.currentNode() is None


def test_a_markup_is_taken_where_it_is_shown_and_must_have_been_drawn(app):
    roi, turn = roi_node((-10, 20, 30), (4, 6, 8)), SHIFT.copy()
    assert roi_box(roi) == pytest.approx([-10, 20, 30, 4, 6, 8])
    turn[:3, :3] = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    roi.SetAndObserveTransformNodeID(scenes.linear_transform(turn).GetID())
    assert roi_box(roi) == pytest.approx([20, -10, 30, 6, 4, 8])
    with pytest.raises(InputError, match="no size yet"):
        roi_box(slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsROINode"))


def test_a_finding_takes_the_views_to_its_place_or_its_structure_also_after_the_scan_has_moved(panel, logic, tmp_path):
    view, (image, _) = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSliceNode"), libraries.blocks()
    scan, moved = scenes.volume_node(image, libraries.AFFINE), scenes.linear_transform(SHIFT)
    scan.SetAndObserveTransformNodeID(moved.GetID())
    library = libraries.write_library(tmp_path / "library", ("01",))
    output = logic.segment(scan, library, folder=tmp_path / "out", **quick.options())
    files, finding = (
        read_result(tmp_path / "out", confidence=False),
        {"severity": "warn", "labels": [], "place_mm": None},
    )
    findings = [finding | {"message": "here", "place_mm": [41, 2, 33]}, finding | {"message": "core", "labels": [2035]}]
    quality = {"status": "warn", "findings": [*findings, finding | {"message": "all over"}]}
    files.measurements.record["quality"] = quality
    ResultNodes(output).replace(files, volume_placement(scan), scan)
    panel.result.show_result(output)

    def centre_after_click(row):
        user.click_item(panel.result.ui.findingList, row)
        return slicer.util.arrayFromVTKMatrix(view.GetSliceToRAS())[:, 3]

    assert centre_after_click(0) == pytest.approx([41, 2, 33, 1])
    moved.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(np.eye(4)))
    assert centre_after_click(0) == pytest.approx([1, 2, 33, 1])
    for row in (1, 2):  # the last has no place, so the views stay
        index = np.rint(np.linalg.inv(libraries.AFFINE) @ centre_after_click(row)).astype(int)
        assert scenes.exported(output, scan)[tuple(index[:3])] == 2035


def test_a_roi_that_is_drawn_after_it_was_chosen_is_noticed(panel):
    user.select(panel.segment.ui.scanSelector, scenes.volume_node(libraries.blocks()[0], libraries.AFFINE))
    roi = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsROINode")
    user.select(panel.advanced.ui.roiSelector, roi)
    seen = []
    panel.session.views.append(lambda: seen.append(roi_fault(roi)))
    for corner in ((0, 0, 0), (20, 30, 40)):
        roi.AddControlPoint(*corner)
    assert seen == [None]
    roi.SetSize(25, 30, 40)
    assert seen == [None], "a drag redraws the panel"
