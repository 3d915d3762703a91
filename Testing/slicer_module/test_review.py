"""Reviewing a study: stepping, rating, correcting and saving."""

import json
import shutil

import nibabel
import numpy as np
import pytest
import slicer

from MultiAtlasSegLib import InputError
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from slicer_module import quick, scenes, user
from support import libraries
from support.studies import read_rows

LEFT_HANDED = libraries.AFFINE @ np.diag([-1, 1, 1, 1])
QUICK = [f"--set={key}={value}" for key, value in quick.VALUES.items()]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Three scans, labelled by two batches, and one that is no image. `c` failed its check and `b` has a warning."""
    folder = tmp_path_factory.mktemp("review")
    library = libraries.write_library(folder / "library", ("01",))
    for seed, name in enumerate(("early/a", "late/b", "late/c"), start=1):
        libraries.save(folder / f"{name}.nii.gz", libraries.blocks(seed)[0][::-1], LEFT_HANDED)
    (folder / "late" / "broken.nii.gz").write_bytes(b"not an image")
    for scans in ("early", "late"):
        main(["batch", str(folder / scans), "--atlases", str(library), "-o", str(folder / "study"), "--quiet", *QUICK])
    for name, status in (("a", "ok"), ("b", "warn"), ("c", "fail")):
        path = folder / "study" / name / "run.json"
        path.write_text(json.dumps(json.loads(path.read_bytes()) | {"quality": {"status": status, "findings": []}}))
    return folder


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy; é%20") / "study"


def table(study):
    return {row["scan"]: row for row in read_rows(study / "table.csv")}


def names_in_scene():
    return sorted(node.GetName() for node in slicer.util.getNodesByClass("vtkMRMLDisplayableNode"))


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj)


def test_results_are_stepped_through_worst_first_one_at_a_time_and_rated(panel, study):
    ui = panel.review.ui
    scenes.volume_node(libraries.blocks()[0], libraries.AFFINE, "Mine")
    user.browse(panel.study.ui.resultsPath, study)
    assert [item.split()[0] for item in user.items(ui.resultList)] == ["broken", "c", "b", "a"]
    assert not ui.previousButton.enabled and not ui.passButton.enabled
    for name, button in (("c", ui.failButton), ("b", ui.editButton), ("a", ui.passButton)):
        user.click(ui.nextButton)
        assert names_in_scene() == ["Mine", name, f"{name} labels", f"{name} labels confidence"]
        user.click(button)  # without waiting for the tables
    assert not ui.nextButton.enabled and ui.passButton.checked
    user.click(ui.previousButton)
    assert ui.editButton.checked and not ui.passButton.checked and ui.resultList.currentRow == 2
    user.click(ui.editButton)
    user.wait(panel)
    assert read_rows(study / "ratings.csv") == [{"scan": "a", "rating": "pass"}, {"scan": "c", "rating": "fail"}]
    assert {name: row["rating"] for name, row in table(study).items()} == {
        "a": "pass",
        "b": "",
        "c": "fail",
        "broken": "",
    }
    assert user.items(ui.resultList)[3] == "a (ok, rated pass)" and not ui.saveButton.enabled

    user.click(ui.failButton)
    user.click(panel.review.activity.ui.cancelButton)
    user.wait(panel)
    assert "tables lack some ratings" in ui.stateLabel.text
    user.click(ui.saveButton)
    user.wait(panel)
    assert table(study)["b"]["rating"] == "fail" and not ui.saveButton.enabled


def test_a_correction_is_saved_into_the_study_and_never_dropped_without_a_question(app, panel, study, tmp_path):
    ui, automatic = panel.review.ui, voxels(study / "a" / "labels.nii.gz")
    stored = (study / "a" / "labels.seg.nrrd").read_bytes()
    user.browse(panel.study.ui.resultsPath, study)
    user.click_item(ui.resultList, 3)
    user.click(ui.openButton)

    def correct():
        user.click(ui.correctButton)
        panel.exit()
        left = scenes.erase(app.editor["segmentation"], "Core", app.editor["source"])
        panel.enter()
        assert "not saved" in ui.stateLabel.text
        return left

    correct()
    assert slicer.mrmlScene.GetStorableNodesModifiedSinceRead()  # so Slicer asks before it closes the scene
    app.user.answers = ["Cancel", "Discard"]
    user.click(ui.previousButton)
    assert "a labels" in names_in_scene() and "corrections of a" in app.user.questions[0]
    user.click(ui.previousButton)
    assert "a labels" not in names_in_scene()
    assert (study / "a" / "labels.seg.nrrd").read_bytes() == stored

    user.click(ui.nextButton)
    left = correct()
    scenes.save_and_reload(tmp_path / "scene.mrb")
    user.click(panel.result.ui.measureButton)
    user.wait(panel)
    assert "not saved" in ui.stateLabel.text
    user.click(ui.passButton)
    user.click(ui.saveButton)
    user.wait(panel)
    assert (float(table(study)["a"]["Core"]), table(study)["a"]["rating"]) == (12 * left, "pass")
    assert "not saved" not in ui.stateLabel.text and "edited" in user.items(ui.resultList)[3]

    left = correct()
    app.user.answers = ["Save"]
    user.click(ui.previousButton)
    user.wait(panel)
    assert "b labels" in names_in_scene() and float(table(study)["a"]["Core"]) == 12 * left
    lowest = np.flatnonzero((automatic == 2035).any(axis=(0, 1)))[0]
    expected = np.where((automatic == 2035) & (np.arange(automatic.shape[2]) < lowest + 2), 0, automatic)
    np.testing.assert_array_equal(voxels(study / "a" / "labels.nii.gz"), expected)
    np.testing.assert_array_equal(voxels(study / "a" / "labels_automatic.nii.gz"), automatic)


def test_the_console_refuses_to_drop_a_correction_or_to_overwrite_another(logic, study):
    review = logic.review(study)
    result = ResultNodes(review.next())
    scenes.erase(result.segmentation, "Core", result.scan)
    with pytest.raises(InputError, match="c has unsaved corrections"):
        review.next()
    (study / "b" / "confidence.nii.gz").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"confidence\.nii\.gz"):
        review.next(discard=True)
    assert (review.current, review.unsaved) == ("c", True)

    theirs = (study / "a" / "labels.seg.nrrd").read_bytes()
    (study / "c" / "labels.seg.nrrd").write_bytes(theirs)
    with pytest.raises(InputError, match="has changed since it was opened"):
        review.save()
    assert (study / "c" / "labels.seg.nrrd").read_bytes() == theirs and review.unsaved
    with pytest.raises(InputError, match="pass, edit, fail"):
        review.rate("good")

    logic.segment(result.scan, study.parent / "library", output=result.segmentation, **quick.options())
    with pytest.raises(InputError, match="Open one first"):  # another run is not the study's result
        review.save()


def test_a_bids_dataset_is_run_corrected_and_rated_from_the_console(logic, tmp_path):
    dataset, library = tmp_path / "bids", libraries.write_library(tmp_path / "library", ("01",))
    libraries.save(dataset / "sub-01" / "anat" / "sub-01_T1w.nii.gz", libraries.blocks(1)[0])
    (dataset / "dataset_description.json").write_text('{"Name": "Blocks", "BIDSVersion": "1.9.0"}')
    review = logic.batch(dataset, library, tmp_path / "study", **quick.options())
    result = logic.result(review.next())
    left = scenes.erase(result.segmentation, "Core", result.scan)
    logic.measure(result.segmentation)
    review.save()
    review.rate("pass")
    (row,) = read_rows(tmp_path / "study" / "table.csv")
    assert (float(row["Core"]), row["rating"], review.next()) == (12 * left, "pass", None)
