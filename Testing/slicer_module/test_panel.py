"""The Segment, Result, Advanced and Compare sections."""

import json
import re

import nibabel
import numpy as np
import pytest
import slicer
from scipy import ndimage

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.pipeline.settings import describe_settings, recipe_descriptions
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.nodes.tables import table_rows
from slicer_module import quick, scenes, user
from slicer_module.stand_ins import widgets
from slicer_module.stand_ins.python_qt import unwrap
from support import libraries


@pytest.fixture
def blocks(tmp_path):
    """A tiny library with names that look like code, and a scan in the scene."""
    names = {4: "=1+1", 9: "<b>Right</b> Lobe", 2035: "Left Core"}
    library = libraries.write_library(tmp_path / "library", names=names)
    return scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE), library


def test_the_demo_gives_a_result_in_one_click_that_can_be_looked_at_and_compared(app, panel, monkeypatch):
    monkeypatch.setattr("MultiAtlasSegSlicer.panels.section._SETTLING_SECONDS", 0)
    view = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSliceNode")
    layers = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSliceCompositeNode")
    ui, stages = panel.result.ui, set()
    user.click(panel.segment.ui.confidenceBox)
    user.click(panel.segment.ui.demoButton)
    user.wait_until(lambda: stages.add(panel.segment.activity.ui.stageLabel.text) or panel.session.job is None)
    user.wait(panel)
    output, scan = panel.segment.ui.outputSelector.currentNode(), panel.segment.ui.scanSelector.currentNode()
    assert app.user.questions == [] and len(stages - {"Starting", "Done"}) >= 2
    assert any(re.search(r"\w \(about .+ left\)$", stage) for stage in stages)
    assert layers.GetBackgroundVolumeID() == scan.GetID()
    assert panel.segment.ui.libraryLabel.text == "5 atlases, 15 structures"

    row = user.column(ui.table, "Structure").index("Left Hippocampus")
    user.click_item(ui.table, row)
    centre = np.linalg.inv(scenes.index2ras(scan)) @ slicer.util.arrayFromVTKMatrix(view.GetSliceToRAS())[:, 3]
    assert scenes.exported(output, scan)[tuple(np.rint(centre[:3]).astype(int))] == 17

    user.click_heading(ui.table, "Volume (mm³)")
    volumes = [float(text) for text in user.column(ui.table, "Volume (mm³)")]
    assert volumes == sorted(volumes) and volumes[0] < 1e4 < 1e5 < volumes[-1]
    user.click_heading(ui.table, "Volume (mm³)")
    assert [float(text) for text in user.column(ui.table, "Volume (mm³)")] == volumes[::-1]

    user.click(ui.show3DButton)
    assert output.GetClosedSurfaceInternalRepresentation("Segment_17").GetNumberOfPoints() > 0
    user.click(ui.show3DButton)
    assert not output.GetSegmentation().ContainsRepresentation("Closed surface")
    user.choose(ui.overlayBox, "Confidence")
    assert layers.GetForegroundVolumeID() == ResultNodes(output).confidence.GetID()
    user.click(ui.reportButton)
    assert "Left Hippocampus" in app.user.opened[0].read_text("utf-8")
    user.click(ui.editButton)
    assert (app.user.modules, app.editor) == (["SegmentEditor"], {"segmentation": output, "source": scan})

    user.click(panel.compare.ui.compareButton)
    user.wait(panel)
    dice = [float(text) for text in user.column(panel.compare.ui.table, "Dice")]
    assert len(dice) == 15 and np.mean(dice) > 0.9
    assert [row["dice"] for row in table_rows(panel.session.parameters.comparison)] == pytest.approx(dice, abs=1e-3)
    user.select(panel.compare.ui.referenceSelector, output)
    assert not panel.compare.ui.table.visible
    assert not panel.library.ui.addButton.enabled and "cache" in panel.library.ui.reasonLabel.text

    slicer.mrmlScene.Clear()
    assert not app.user.opened[0].exists()
    assert ui.table.rowCount == 0 and not ui.show3DButton.enabled


def test_apply_says_what_is_missing_until_nothing_is(panel, tmp_path):
    ui = panel.segment.ui

    def reason():
        assert ui.applyButton.enabled != ui.reasonLabel.visible
        return ui.reasonLabel.text

    assert reason() == "Select a scan."
    scan = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", "<i>T1</i>")
    assert reason().startswith("'<i>T1</i>' holds no image")
    slicer.util.updateVolumeFromArray(scan, libraries.blocks()[0])
    assert reason().startswith("Choose a library")
    user.browse(ui.libraryPath, tmp_path / "typo")
    assert "typo does not exist" in reason()
    user.browse(ui.libraryPath, tmp_path)
    assert "holds no atlas" in reason()
    library = libraries.write_library(tmp_path / "library")
    (library / "images" / "b.nii.gz").write_bytes(b"not an image")
    user.browse(ui.libraryPath, library)
    user.wait(panel)
    assert "b.nii.gz" in reason()
    libraries.write_library(library)
    panel.enter()
    assert reason() == ""
    user.type_in(panel.advanced.editors["selection.count"], "many")
    assert reason() == "selection.count must be a whole number; received 'many'."
    user.click(panel.advanced.ui.resetButton)
    user.click(panel.advanced.editors["output.transforms"])
    assert "choose a folder" in reason()
    user.browse(panel.advanced.ui.folderPath, tmp_path)
    assert reason() == ""
    scenes.volume_node(libraries.blocks()[0], libraries.AFFINE, "Another")
    slicer.mrmlScene.RemoveNode(scan)
    assert reason() == "Select a scan." and ui.scanSelector.currentNode() is None


def test_every_path_field_takes_a_dropped_folder_and_forgets_it_when_emptied(panel, tmp_path):
    fields = {
        "library": panel.segment.ui.libraryPath,
        "folder": panel.advanced.ui.folderPath,
        "study_scans": panel.study.ui.scansPath,
        "study_results": panel.study.ui.resultsPath,
    }
    whole = unwrap(panel.segment.widget).parentWidget()
    assert set(whole.findChildren(widgets.ctkPathLineEdit)) == set(map(unwrap, fields.values()))
    for name, field in fields.items():
        user.drop(field, tmp_path)
        assert getattr(panel.session.parameters, name) == str(tmp_path)
        user.browse(field, "")
        assert (getattr(panel.session.parameters, name), field.currentPath) == ("", "")


def test_structures_are_searched_and_ticked_and_their_names_stay_text(panel, blocks):
    ui = panel.segment.ui
    quick.prepare(panel, *blocks)
    assert user.items(ui.structureList) == ["=1+1 (4)", "<b>Right</b> Lobe (9)", "Left Core (2035)"]
    user.type_in(ui.structureSearch, "core_LEFT")
    assert user.items(ui.structureList) == ["Left Core (2035)"]
    user.click_item(ui.structureList, 2, tick=True)
    user.type_in(ui.structureSearch, "")
    user.click_item(ui.structureList, 0, tick=True)
    assert panel.session.parameters.structures == [4, 2035]
    user.click(ui.allStructuresButton)
    assert panel.session.parameters.structures == [] and ui.structureList.item(0).checkState() == 0
    for section in (panel.segment, panel.segment.activity, panel.result):
        labels = [widget for name, widget in vars(section.ui).items() if name.endswith("Label")]
        assert labels and all(label.textFormat == 0 for label in labels)


def test_a_run_takes_every_choice_and_all_survives_a_saved_scene(app, panel, phantom, tmp_path):
    ui, advanced = panel.segment.ui, panel.advanced
    scan = scenes.load_volume(phantom.scan, "sub 01/T1")
    user.choose(ui.recipeBox, "fast")
    assert ui.recipeLabel.text == recipe_descriptions()["fast"]
    quick.prepare(panel, scan, quick.small_library(phantom, tmp_path / "my atlases; é%20"))
    user.click_item(ui.structureList, user.items(ui.structureList).index("Brain Stem (16)"), tick=True)
    user.choose(advanced.editors["fusion.method"], "weighted")
    user.click(advanced.editors["output.transforms"])
    (tmp_path / "kept" / "sub_01_T1").mkdir(parents=True)
    user.browse(advanced.ui.folderPath, tmp_path / "kept")
    user.click(ui.applyButton)
    assert not ui.applyButton.enabled and not panel.library.ui.checkButton.enabled
    user.wait(panel)
    kept = tmp_path / "kept" / "sub_01_T1-2"
    record = json.loads((kept / "run.json").read_text("utf-8"))
    assert (record["recipe"], record["settings"]["fusion"]["method"], record["threads"]) == ("fast", "weighted", 1)
    assert any((kept / "transforms").iterdir())

    def shown():
        return (
            [ui.scanSelector.currentNode().GetName(), ui.outputSelector.currentNode().GetName()],
            [ui.libraryPath.currentPath, ui.recipeBox.currentText, ui.structuresLabel.text],
            [advanced.editors["fusion.method"].currentText, advanced.ui.threadsBox.value],
            [user.column(panel.result.ui.table, "Structure"), panel.result.ui.qualityLabel.text],
        )

    before = shown()
    assert before[3][0] == ["Brain Stem"]
    assert slicer.mrmlScene.WriteToMRB(str(tmp_path / "scene.mrb"))
    slicer.mrmlScene.Clear()
    assert (ui.recipeBox.currentText, ui.libraryPath.currentPath) == ("default", before[1][0])
    assert slicer.mrmlScene.ReadFromMRB(str(tmp_path / "scene.mrb"), True)
    assert shown() == before

    app.user.answers = [False]
    user.click(ui.applyButton)
    assert panel.session.job is None and "corrections in it will be lost" in app.user.questions[0]
    user.select(ui.scanSelector, scenes.load_volume(phantom.scan, "Next subject"))
    assert ui.outputSelector.currentNode() is None


def test_a_failed_check_is_shown_with_its_labels_and_the_worst_structure_first(app, panel, phantom, tmp_path):
    image = nibabel.load(phantom.scan)
    noise = np.random.default_rng(0).random(image.shape, np.float32) * (np.asarray(image.dataobj) > 0)
    quick.prepare(panel, scenes.volume_node(noise, image.affine), quick.small_library(phantom, tmp_path / "library"))
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    result = ResultNodes(panel.session.parameters.output)
    assert panel.result.ui.qualityLabel.text.startswith("THE QUALITY CHECK FAILED")
    assert result.record["quality"]["findings"][0]["message"][1:] in user.items(panel.result.ui.findingList)[0]

    table, names = result.table.GetTable(), [row["name"] for row in table_rows(result.table)]
    for row, (flag, dice) in enumerate([("ok", 0.5), ("warn", 0.8), ("fail", 0.9), ("warn", 0.7)] + [("ok", 0.9)] * 11):
        table.GetColumnByName("flag").SetValue(row, flag)
        table.GetColumnByName("expected_dice").SetValue(row, dice)
    user.click(panel.result.ui.worstFirstBox)
    assert user.column(panel.result.ui.table, "Structure")[:4] == [names[2], names[3], names[1], names[0]]


def test_initial_labels_give_a_confidence_map_that_is_shown_on_its_structure(panel, phantom, tmp_path):
    """The other tool's labels are the true ones moved by two voxels, so the map must doubt that structure."""
    library = quick.small_library(phantom, tmp_path / "library", ("01", "02"))
    for path in (library / "labels").iterdir():
        atlas = nibabel.load(path)
        libraries.save(library / "initial" / path.name, np.roll(atlas.dataobj, 2, axis=0), atlas.affine)
    truth, layers = nibabel.load(phantom.truth), slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSliceCompositeNode")
    initial = scenes.volume_node(np.roll(truth.dataobj, 2, axis=0), truth.affine, kind="vtkMRMLLabelMapVolumeNode")
    quick.prepare(panel, scenes.load_volume(phantom.scan), library)
    user.choose(panel.segment.ui.recipeBox, "confidence-lddmm")
    user.select(panel.advanced.ui.initialLabelsSelector, initial)
    user.click(panel.advanced.editors["lddmm.save_confidence_maps"])
    structures = panel.segment.ui.structureList
    user.click_item(structures, user.items(structures).index("Left Thalamus (10)"), tick=True)
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    assert "initial_labels" in ResultNodes(panel.session.parameters.output).record["inputs"]

    user.choose(panel.result.ui.overlayBox, "Confidence map 10 Left Thalamus")
    shown = slicer.mrmlScene.GetNodeByID(layers.GetForegroundVolumeID())
    doubted = ndimage.center_of_mass(1 - slicer.util.arrayFromVolume(shown).T)
    thalamus = np.argwhere(np.asarray(truth.dataobj) == 10).mean(axis=0)
    assert np.linalg.norm(scenes.index2ras(shown) @ [*doubted, 1] - truth.affine @ [*thalamus, 1]) < 6


def test_cancel_and_a_refusal_leave_the_scene_and_free_the_panel(app, panel, blocks):
    ui, activity = panel.segment.ui, panel.segment.activity.ui
    quick.prepare(panel, *blocks)
    far = np.eye(4) + np.eye(4, k=3) * 900
    user.select(panel.advanced.ui.maskSelector, scenes.volume_node(np.ones((20, 20, 20), np.uint8), far, "<b>Far"))
    before = scenes.snapshot()
    user.click(ui.applyButton)
    user.click(activity.cancelButton)
    user.wait(panel)
    assert (activity.stageLabel.text, app.user.errors) == ("Cancelled", [])
    user.click(ui.applyButton)
    user.wait(panel)
    assert app.user.errors.pop().startswith("'<b>Far', the mask, is empty or does not overlap the scan.")
    assert "'<b>Far'" in activity.log.plainText
    assert scenes.snapshot() == before and ui.applyButton.enabled


def test_a_removed_input_is_not_replaced_by_its_neighbour(panel, blocks):
    mask, _ = (scenes.volume_node(libraries.blocks()[1], libraries.AFFINE, name) for name in ("Mask", "Other"))
    user.select(panel.advanced.ui.maskSelector, mask)
    slicer.mrmlScene.RemoveNode(mask)
    assert panel.session.parameters.mask is None and panel.advanced.ui.maskSelector.currentNode() is None


def test_every_setting_has_an_editor_that_shows_each_recipe_and_round_trips(app, panel, tmp_path):
    advanced = panel.advanced
    assert list(advanced.editors) == [setting.key for setting in describe_settings()]
    for name in recipe_descriptions():
        user.choose(panel.segment.ui.recipeBox, name)
        fields = {"QCheckBox": "checked", "QComboBox": "currentText", "QLineEdit": "text"}
        shown = {key: getattr(edit, fields[type(unwrap(edit)).__name__]) for key, edit in advanced.editors.items()}
        assert Settings().with_values(shown).values() == Settings.recipe(name).values()

    user.choose(panel.segment.ui.recipeBox, "fast")
    user.type_in(advanced.editors["local_correlation.iterations"], "7, 5")
    user.click(advanced.editors["output.report"])
    assert "2 settings changed" in panel.segment.ui.recipeLabel.text
    app.user.paths = [tmp_path / "mine.toml", tmp_path / "mine.toml", tmp_path / "bad.toml"]
    user.click(advanced.ui.saveButton)
    expected = Settings.recipe("fast").with_values({"local_correlation.iterations": (7, 5), "output.report": False})
    assert Settings.load(tmp_path / "mine.toml") == expected
    user.choose(panel.segment.ui.recipeBox, "default")
    assert panel.session.settings() == Settings()
    user.click(advanced.ui.loadButton)
    assert panel.session.settings() == expected and panel.segment.ui.recipeBox.currentText == "fast"

    (tmp_path / "bad.toml").write_text("[fusion]\nmetod = 'joint'\n")
    user.click(advanced.ui.loadButton)
    assert "fusion.method" in app.user.errors.pop() and panel.session.settings() == expected


def test_a_scene_of_format_1_opens_and_a_newer_one_is_refused_untouched(panel, blocks):
    node, ui = panel.session.parameters.node, panel.segment.ui
    stored = {"format_version": "1", "library": json.dumps(str(blocks[1])), "recipe": '"fast"', "structures": "[9]"}
    for key, value in {**stored, "settings": '{"selection.count": "3"}', "threads": "damaged"}.items():
        node.SetParameter(key, value)
    assert panel.session.run_options() == {
        "settings": Settings.recipe("fast").with_values({"selection.count": 3}),
        "structures": [9],
        "threads": None,
    }
    assert ui.applyButton.enabled
    node.SetParameter("format_version", "2")
    assert "newer MultiAtlasSeg" in ui.reasonLabel.text and not ui.applyButton.enabled
    user.choose(ui.recipeBox, "default")
    assert (node.GetParameter("format_version"), node.GetParameter("recipe")) == ("2", '"fast"')
