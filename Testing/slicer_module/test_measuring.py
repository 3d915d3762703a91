"""Totals, the export, and measuring a corrected result again."""

import numpy as np
import pytest
import slicer

from MultiAtlasSegLib import InputError
from MultiAtlasSegSlicer.nodes.tables import table_rows
from slicer_module import quick, scenes, user
from support import libraries
from support.studies import read_rows

VOXEL_MM3 = 12


@pytest.fixture
def library(tmp_path):
    return libraries.write_library(tmp_path / "library", ("01",))


def figures(result):
    return {row["name"]: (row["voxels"], row["soft_volume_mm3"], row["edited"]) for row in table_rows(result.table)}


def test_a_correction_makes_the_table_stale_until_it_is_measured_and_only_then_exports(
    app, panel, logic, library, tmp_path
):
    ui, scan = panel.result.ui, scenes.volume_node(libraries.blocks()[0], libraries.AFFINE)
    output = logic.segment(scan, library, folder=tmp_path / "out", **quick.options(output__report="true"))
    panel.result.show_result(output)
    result, automatic = logic.result(output), scenes.exported(output, scan)
    before, report = figures(result), result.report
    written = read_rows(tmp_path / "out" / "totals.csv")
    assert (
        user.column(ui.totalsTable, "Total") == [row["name"] for row in written] == ["labelled", "intracranial", "Lobe"]
    )
    assert user.column(ui.totalsTable, "Volume (mm³)")[1:] == ["", f"{float(written[2]['volume_mm3']):.0f}"]
    assert user.column(ui.totalsTable, "Note")[1] and "Soft (mm³)" in user.headings(ui.table)
    assert not ui.staleLabel.visible and not ui.measureButton.enabled

    user.click(ui.editButton)
    panel.exit()
    left = scenes.erase(output, "Left Lobe", scan)
    panel.enter()
    assert ui.staleLabel.text.startswith("OUT OF DATE") and not ui.exportButton.enabled
    with pytest.raises(InputError, match="Measure them again"):
        logic.export_csv(output, tmp_path / "stale.csv")
    user.click(ui.measureButton)
    user.wait(panel)
    assert figures(result) == before | {"Left Lobe": (left, left * VOXEL_MM3, 1)} and left < before["Left Lobe"][0]
    assert user.column(ui.table, "Edited") == ["yes", "", ""] and not ui.staleLabel.visible
    assert result.report != report and not result.record["stale_pictures"]

    app.user.paths = [tmp_path / "volumes"]
    user.click(ui.exportButton)
    rows = {row["name"]: row for row in read_rows(tmp_path / "volumes.csv")}
    assert (rows["Left Lobe"]["edited"], rows["Left Lobe"]["total_mm3"], rows["Lobe"]["volume_mm3"]) == ("1", "", "")
    assert float(rows["Lobe"]["total_mm3"]) == pytest.approx(left * VOXEL_MM3 + before["Right Lobe"][1])

    slicer.util.updateSegmentBinaryLabelmapFromArray((automatic.T == 4).astype(np.uint8), output, "Segment_4", scan)
    user.wait_until(lambda: ui.staleLabel.visible)  # an edit from the console, while the panel is shown
    assert figures(logic.measure(output)) == before


def test_a_flipped_and_scaled_result_is_measured_as_it_was_labelled_after_saving_and_hardening(
    logic, library, tmp_path
):
    flipped = libraries.AFFINE @ np.diag([-1, 1, 1, 1])
    scan = scenes.volume_node(libraries.blocks(3)[0][::-1], flipped)
    scan.SetAndObserveTransformNodeID(scenes.linear_transform(np.diag([1.1, 1, 1, 1])).GetID())
    before = figures(logic.result(logic.segment(scan, library, **quick.options())))
    scenes.save_and_reload(tmp_path / "scene.mrb")
    result = logic.result(slicer.util.getNode("Scan labels"))
    assert result.kept and not logic.is_stale(result.segmentation)
    for node in (result.segmentation, result.scan):
        node.HardenTransform()
    assert not logic.is_stale(result.segmentation)
    left = scenes.erase(result.segmentation, "Core", result.scan)
    expected = before | {"Core": (left, pytest.approx(1.1 * left * VOXEL_MM3), 1)}
    assert figures(logic.measure(result.segmentation)) == expected

    result.segmentation.SetAndObserveTransformNodeID(scenes.linear_transform(np.diag([2, 1, 1, 1])).GetID())
    assert not logic.is_stale(result.segmentation)
    result.segmentation.HardenTransform()
    with pytest.raises(InputError, match="no longer on the voxels"):
        logic.measure(result.segmentation)


def test_under_a_bending_transform_only_the_correction_counts(logic, library):
    scan = scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE)
    scan.SetAndObserveTransformNodeID(scenes.bending_transform(60, (3, 2, 0)).GetID())
    result = logic.result(logic.segment(scan, library, **quick.options()))
    before = figures(result)
    assert not logic.is_stale(result.segmentation)
    left = scenes.erase(result.segmentation, "Right Lobe", scan, slices=4)
    after = figures(logic.measure(result.segmentation))
    assert after["Right Lobe"][0] == pytest.approx(left, rel=0.2) and after["Left Lobe"] == before["Left Lobe"]
    assert not logic.is_stale(result.segmentation)


def test_a_segment_counts_by_its_name_and_a_strange_one_is_refused(logic, library):
    scan = scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE)
    output = logic.segment(scan, library, **quick.options())
    segmentation, core = output.GetSegmentation(), scenes.exported(output, scan).T == 2035
    segmentation.GetSegment("Segment_4").SetName("My own name")
    new = segmentation.AddEmptySegment("", "Cyst")
    assert not logic.is_stale(output)
    segmentation.RemoveSegment("Segment_2035")
    slicer.util.updateSegmentBinaryLabelmapFromArray(core.astype(np.uint8), output, new, scan)
    assert logic.is_stale(output)
    with pytest.raises(InputError, match="'Cyst' is none of this result's structures"):
        logic.measure(output)
    segmentation.GetSegment(new).SetName("core")
    assert not logic.is_stale(output)
