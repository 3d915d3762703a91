"""A release's scene and result open whole, and scripts written against its logic keep working."""

import nibabel
import numpy as np
import slicer

from MultiAtlasSegSlicer.nodes.tables import table_rows
from MultiAtlasSegSlicer.tasks import open_result
from slicer_module import scenes, user
from slicer_module.released import panel_choices, result_content
from support.releases import interface, recorded
from support.releases.breaks import breaks
from support.studies import read_rows


def test_a_saved_scene_opens_whole_and_is_ready_to_apply(release, panel, logic):
    assert slicer.mrmlScene.ReadFromMRB(str(release / "scene.mrb"), True)
    user.wait(panel)
    output, then = panel.session.parameters.output, recorded(release, "scene")
    assert breaks(then, {"choices": panel_choices(panel), "result": result_content(logic, output)}) == []
    assert sorted(user.column(panel.result.ui.table, "Structure")) == sorted(then["result"]["table"]["name"])
    assert panel.session.settings()["selection.count"] == 2
    assert panel.segment.ui.applyButton.enabled
    assert breaks(recorded(release, "slicer"), interface.slicer_api(logic, output)) == []


def test_a_result_folder_opens_whole(release, logic):
    segmentation = open_result(release / "result", release / "scans/a.nii.gz", name="a")
    result, rows = logic.result(segmentation), read_rows(release / "result/volumes.csv")
    stored = nibabel.load(release / "result/labels.nii.gz")
    found = scenes.like(scenes.exported(segmentation, result.scan), result.scan, stored.affine)
    np.testing.assert_array_equal(found, stored.dataobj)
    assert [segment.GetName() for segment in scenes.segments(segmentation)] == [row["name"] for row in rows]
    assert result.table.GetNumberOfRows() == len(rows)
    assert result.images.keys() >= {"Confidence", "Corrected scan", "Tissue classes"}
    assert result.report == (release / "result/report.html").read_text("utf-8")


def test_a_saved_scene_s_result_is_corrected_and_measured_again_twice(release, panel, logic):
    assert slicer.mrmlScene.ReadFromMRB(str(release / "scene.mrb"), True)
    user.wait(panel)
    result = logic.result(panel.session.parameters.output)
    expected = {row["name"]: (row["voxels"], 0) for row in table_rows(result.table)}
    for name in list(expected)[:2]:
        assert not panel.result.ui.staleLabel.visible
        expected[name] = scenes.erase(result.segmentation, name, result.scan), 1
        panel.enter()
        user.click(panel.result.ui.measureButton)
        user.wait(panel)
        assert {row["name"]: (row["voxels"], row["edited"]) for row in table_rows(result.table)} == expected


def test_a_study_is_reviewed_and_corrected(release, logic):
    review = logic.review(release / "batch")
    result = logic.result(review.next())
    name = table_rows(result.table)[0]["name"]
    assert not review.unsaved and not logic.is_stale(result.segmentation)
    left = scenes.erase(result.segmentation, name, scenes.load_volume(release / "scans/a.nii.gz"))
    review.save()
    edited = [row for row in read_rows(release / "batch/volumes.csv") if row["edited"] == "1"]
    assert [(row["scan"], row["name"], int(row["voxels"])) for row in edited] == [("a", name, left)]
