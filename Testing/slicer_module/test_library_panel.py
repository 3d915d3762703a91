"""The Library and Study sections."""

import csv
import shutil

import nibabel
import numpy as np
import pytest
import slicer

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.atlases.catalog import CATALOG
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from slicer_module import quick, scenes, user
from support import libraries, mirror


def test_a_library_is_created_filled_checked_and_pruned(app, panel, tmp_path):
    ui, library = panel.library.ui, tmp_path / "library"
    library.mkdir()
    app.user.paths = [library]
    user.click(ui.createButton)
    user.wait(panel)
    image, labels = libraries.blocks()
    scan = scenes.volume_node(image, libraries.AFFINE, "Case 7: T1")
    assert "Add one in the Library section" in panel.segment.ui.reasonLabel.text and not ui.addButton.enabled

    user.select(ui.segmentationSelector, scenes.painted(scan, {"Lobe": labels == 4, "<Core>": labels == 2035}))
    user.click(ui.addButton)
    user.wait(panel)
    assert user.items(ui.atlasList) == ["Case_7_T1"]
    assert user.items(panel.segment.ui.structureList) == ["Lobe (1)", "<Core> (2)"]
    stored = nibabel.load(library / "labels" / "Case_7_T1.nii.gz").dataobj
    np.testing.assert_array_equal(stored, np.select([labels == 4, labels == 2035], [1, 2]))

    app.user.answers = [False]
    user.click(ui.addButton)
    assert "already has an atlas 'Case_7_T1'" in app.user.questions.pop() and panel.session.job is None
    user.click(ui.checkButton)
    user.wait(panel)
    assert "Usable atlases: 1" in panel.library.activity.ui.log.plainText

    app.user.answers = [True]
    user.click_item(ui.atlasList, 0)
    user.click(ui.removeButton)
    user.wait(panel)
    assert user.items(ui.atlasList) == [] and not panel.segment.ui.applyButton.enabled
    assert len(list((library / "removed").rglob("Case_7_T1.nii.gz"))) == 2


def test_labels_of_another_scan_or_of_few_structures_are_not_added_in_silence(app, panel, tmp_path):
    ui, (image, labels) = panel.library.ui, libraries.blocks()
    first, second = (scenes.volume_node(image, libraries.AFFINE, name) for name in ("First", "Second"))
    partial = scenes.painted(first, {"Core": labels == 2035}, "Partial")
    quick.prepare(panel, first, libraries.write_library(tmp_path / "library"))
    user.select(panel.segment.ui.outputSelector, partial)
    assert ui.segmentationSelector.currentNode() is partial
    user.select(ui.scanSelector, second)
    assert ui.segmentationSelector.currentNode() is None and not ui.addButton.enabled

    user.select(ui.segmentationSelector, partial)
    app.user.answers = [False]
    user.click(ui.addButton)
    assert "'Partial' was made on 'First', not on 'Second'" in app.user.questions[0]
    assert "lacks 2 of the library's 3 structures" in app.user.questions[0] and panel.session.job is None


def test_validate_and_train_use_the_current_settings(app, panel, phantom, tmp_path):
    ui, library = panel.library.ui, quick.small_library(phantom, tmp_path / "library", ("01", "02", "03"))
    quick.prepare(panel, None, library)
    app.user.paths = [tmp_path / "scores"]
    user.click(ui.validateButton)
    user.wait(panel)
    with (tmp_path / "scores" / "scores.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["atlas"] for row in rows} == {"01", "02", "03"}
    assert 0.5 < np.mean([float(row["dice"]) for row in rows]) < 0.88  # one affine atlas; the default exceeds 0.9
    user.click(ui.reportButton)
    assert app.user.opened == [tmp_path / "scores" / "report.html"]
    user.click(ui.trainButton)
    user.wait(panel)
    assert panel.library.activity.ui.stageLabel.text == "Done" and panel.library.activity.ui.log.plainText


def test_a_folder_is_imported_with_the_choice_that_it_leaves_open(app, panel, logic, tmp_path):
    source, library = tmp_path / "traced", tmp_path / "library"
    for seed, name in enumerate(("ann", "bob")):
        image, labels = libraries.blocks(seed)
        libraries.save(source / f"{name}_T1.nii.gz", image)
        libraries.save(source / f"{name}_lobes_seg.nii.gz", labels * (labels < 10))
        libraries.save(source / f"{name}_core_seg.nii.gz", labels * (labels > 10))
    user.browse(panel.segment.ui.libraryPath, source)
    assert "press Import" in panel.library.ui.reasonLabel.text
    app.user.paths, app.user.texts = [source, library], ["--labels 'lobes'"]
    user.pick(panel.segment.ui.importButton, "Another tool's folder...")
    user.wait(panel)
    assert "Choose one with --labels" in app.user.questions.pop()
    assert panel.segment.ui.libraryPath.currentPath == str(library)
    assert panel.segment.ui.libraryLabel.text == "2 atlases, 2 structures"

    logic.import_library(source, tmp_path / "cores", labels="core", exclude=["bob"])
    (path,) = (tmp_path / "cores" / "labels").iterdir()
    assert np.unique(nibabel.load(path).dataobj).tolist() == [0, 2035]


def test_a_library_is_tuned_and_packed_and_the_pack_labels_with_its_own_settings(app, panel, tmp_path):
    ui, scan = panel.library.ui, scenes.volume_node(libraries.blocks(7)[0], libraries.AFFINE)
    quick.prepare(panel, scan, libraries.write_library(tmp_path / "library", "abcd"))
    app.user.paths, app.user.answers = [tmp_path / "tuned", tmp_path / "all.zip", tmp_path / "all.zip"], [True]
    user.click(ui.tuneButton)
    user.wait(panel)
    tuned = Settings.load(tmp_path / "tuned.toml")
    assert tuned["registration.method"] == "affine" and panel.session.settings().values() == tuned.values()
    user.click(ui.packButton)
    user.wait(panel)

    user.click(panel.advanced.ui.resetButton)
    user.pick(ui.importButton, "A pack...")
    user.wait(panel)
    assert user.items(ui.atlasList) == list("abcd") and "pack cannot be changed" in ui.reasonLabel.text
    user.click(panel.segment.ui.packedSettingsButton)
    assert not panel.segment.ui.packedSettingsButton.visible
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    record = ResultNodes(panel.session.parameters.output).record
    assert (record["inputs"]["library"]["name"], record["methods"]["registration"]) == ("all.zip", "affine")


def test_nothing_is_downloaded_without_consent_and_a_failure_is_shown(app, panel, monkeypatch, tmp_path):
    with mirror.serve({}) as server:
        monkeypatch.setenv("MULTIATLASSEG_MIRROR", server.address)
        app.user.answers, app.user.paths = [False, True], [tmp_path]
        user.pick(panel.segment.ui.downloadButton, "miccai2012...")
        assert "CC BY-NC" in app.user.questions[0] and "Neuromorphometrics" in app.user.questions[0]
        assert panel.session.job is None and server.requests == []
        user.pick(panel.library.ui.downloadButton, "miccai2012...")
        user.wait(panel)
    assert server.requests and "404" in app.user.errors.pop()
    assert panel.segment.ui.libraryPath.currentPath == ""


@pytest.mark.real
def test_a_downloaded_library_becomes_the_current_one(app, panel, data, monkeypatch, tmp_path):
    entry = CATALOG["hippocampus"]
    prefix = f"/{entry.repository}/{entry.commit}"
    files = {f"{prefix}/{file.source}": data / "hippocampus" / "atlases" / file.path for file in entry.files}
    with mirror.serve(files) as server:
        monkeypatch.setenv("MULTIATLASSEG_MIRROR", server.address)
        app.user.answers, app.user.paths = [True], [tmp_path]
        user.pick(panel.segment.ui.downloadButton, "hippocampus...")
        user.wait(panel)
    assert panel.segment.ui.libraryPath.currentPath == str(tmp_path / "hippocampus")
    assert panel.segment.ui.libraryLabel.text == "100 atlases, 2 structures"


def test_a_folder_is_run_and_each_result_opens_on_its_own_scan(app, panel, phantom, tmp_path):
    ui, scans, results = panel.study.ui, tmp_path / "scans", tmp_path / "results"
    scans.mkdir()
    good = nibabel.load(phantom.scan).as_reoriented([[0, -1], [1, 1], [2, 1]])
    assert np.linalg.det(good.affine) < 0
    nibabel.save(good, scans / "good.nii.gz")
    (scans / "broken.nii.gz").write_bytes(b"not an image")
    quick.prepare(panel, None, quick.small_library(phantom, tmp_path / "library"))
    user.browse(ui.scansPath, scans)
    user.browse(ui.resultsPath, results)
    user.click(ui.runButton)
    user.wait(panel)
    user.click(ui.reportButton)
    ui = panel.review.ui
    assert [item.split()[0] for item in user.items(ui.resultList)] == ["broken", "good"]
    assert app.user.opened == [results / "report.html"]

    user.click_item(ui.resultList, 0)
    user.click(ui.openButton)
    assert app.user.errors.pop().startswith("broken has no result")
    user.click_item(ui.resultList, 1)
    user.click(ui.openButton)
    result = ResultNodes(panel.segment.ui.outputSelector.currentNode())
    assert result.scan is panel.segment.ui.scanSelector.currentNode()
    for voxels, node, path in (
        (slicer.util.arrayFromVolume(result.scan).T, result.scan, scans / "good.nii.gz"),
        (scenes.exported(result.segmentation, result.scan), result.scan, results / "good" / "labels.nii.gz"),
        (slicer.util.arrayFromVolume(result.confidence).T, result.confidence, results / "good" / "confidence.nii.gz"),
    ):
        assert np.linalg.det(scenes.index2ras(node)) > 0
        np.testing.assert_allclose(scenes.like(voxels, node, good.affine), nibabel.load(path).dataobj, atol=1e-5)
    assert panel.result.ui.table.rowCount == 15

    shutil.copy(phantom.library / "images" / "02.nii.gz", scans / "good.nii.gz")
    user.click(ui.openButton)
    assert "has moved or changed" in ui.stateLabel.text
    assert ResultNodes(panel.segment.ui.outputSelector.currentNode()).scan is None
    slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTableNode")
    assert panel.segment.ui.scanSelector.currentNode() is None


def test_a_list_of_visits_is_run_as_longitudinal(app, panel, monkeypatch, tmp_path):
    ui, started = panel.study.ui, []
    quick.prepare(panel, None, libraries.write_library(tmp_path / "library"))
    start = Job.start
    monkeypatch.setattr(Job, "start", lambda job, words, _: started.append(words) or start(job, ["recipes"]))
    app.user.paths = [tmp_path / "visits.csv"]
    user.click(ui.listButton)
    user.browse(ui.resultsPath, tmp_path / "results")
    for _ in range(2):
        user.click(ui.longitudinalBox)
        user.click(ui.runButton)
        user.wait(panel)
    assert [(words[1].name, "--longitudinal" in words) for words in started] == [
        ("visits.csv", True),
        ("visits.csv", False),
    ]
