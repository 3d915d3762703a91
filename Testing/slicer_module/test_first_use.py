"""What a person meets who has never used the module."""

import re
from types import SimpleNamespace

import slicer
from PySide6 import QtWidgets

import MultiAtlasSeg
from slicer_module import quick, scenes, user
from slicer_module.stand_ins import sample_data
from slicer_module.stand_ins.python_qt import unwrap
from support import libraries


def test_the_libraries_that_were_used_are_listed_in_the_next_slicer_too(app, open_panel, tmp_path):
    panel, first, second = open_panel(), tmp_path / "first", libraries.write_library(tmp_path / "second")
    ui = panel.segment.ui
    first.mkdir()
    app.user.paths = [first]
    assert ui.createButton.visible and ui.importButton.visible and ui.downloadButton.visible
    user.click(ui.createButton)
    user.wait(panel)
    quick.prepare(panel, scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE), second)
    user.click_item(ui.structureList, 0, tick=True)
    for _ in range(2):  # the second time, the library is in the list already
        user.click(ui.applyButton)
        user.click(panel.segment.activity.ui.cancelButton)
        user.wait(panel)
    assert (panel.session.parameters.library, panel.session.parameters.structures) == (str(second), [4])

    slicer.mrmlScene.Clear()
    panel = open_panel()
    history = unwrap(panel.segment.ui.libraryPath).box
    assert [history.itemText(row) for row in range(history.count())] == [str(second), str(first)]
    history.setCurrentIndex(1)
    assert panel.session.parameters.library == str(first)


def test_every_disabled_button_says_why(panel, tmp_path):
    def reasons():
        buttons = unwrap(panel.segment.widget).parentWidget().findChildren(QtWidgets.QPushButton)
        assert all(button.isEnabled() != ("Not now: " in button.toolTip()) for button in buttons)
        return {button.text(): button.toolTip() for button in buttons if not button.isEnabled()}

    assert "Select a scan" in reasons()["Apply"] and "Choose a library" in reasons()["Train"]
    user.browse(panel.segment.ui.libraryPath, tmp_path / "<b>")
    assert "&lt;b&gt; does not exist" in reasons()["Check"]
    scan = scenes.volume_node(libraries.blocks(3)[0], libraries.AFFINE)
    quick.prepare(panel, scan, libraries.write_library(tmp_path / "library"))
    assert "Apply" not in reasons() and "segmentation" in reasons()["Add as an atlas"]
    user.click(panel.segment.ui.applyButton)
    assert all("under way" in reasons()[text] for text in ("Apply", "Download", "Check", "Compare", "Try the demo"))
    user.click(panel.segment.activity.ui.cancelButton)
    assert "being cancelled" in reasons()["Cancel"]
    user.wait(panel)
    assert "Apply" not in reasons()


def test_sample_data_offers_the_catalog_and_the_demo(app, panel):
    MultiAtlasSeg.MultiAtlasSeg(SimpleNamespace())
    app.emit("startupCompleted()")
    app.user.answers = [False]
    sample_data.press("MultiAtlasSeg", "hippocampus atlases")
    assert "CC BY-SA" in app.user.questions.pop() and app.user.modules == ["MultiAtlasSeg"]
    for _ in range(2):
        sample_data.press("MultiAtlasSeg", "Phantom demo")
    assert "under way" in app.user.errors.pop()
    user.wait_until(lambda: slicer.mrmlScene.GetFirstNodeByName("Phantom"))


def test_a_new_result_hides_the_last_one_and_no_segmentation_of_the_user(panel, tmp_path):
    image, labels = libraries.blocks()
    scan = scenes.volume_node(image, libraries.AFFINE)
    nodes = [scenes.painted(scan, {"Mine": labels > 0})]
    quick.prepare(panel, scan, libraries.write_library(tmp_path / "library", ("01",)))
    for _ in range(2):
        user.select(panel.segment.ui.outputSelector, None)
        user.click(panel.segment.ui.applyButton)
        user.wait(panel)
        nodes.append(panel.session.parameters.output)
    assert [node.GetDisplayNode().GetVisibility() for node in nodes] == [1, 0, 1]


def test_best_says_how_long_it_will_train_and_asks_only_until_it_has(app, panel, logic, phantom, tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    ui, library = panel.segment.ui, quick.small_library(phantom, tmp_path / "library", ("01", "02", "03"))
    user.choose(ui.recipeBox, "best")
    assert "how long" in ui.recipeLabel.text
    quick.prepare(panel, scenes.load_volume(phantom.scan), library)
    panel.session.parameters.structures = [17]
    app.user.answers = [False]
    user.click(ui.applyButton)
    user.wait(panel)
    assert re.search(r"will take about (\d+ seconds|a minute|\d+ minutes)", app.user.questions.pop())
    assert panel.session.parameters.output is None

    app.user.answers = [True]
    user.click(panel.library.ui.trainButton)
    user.wait(panel)
    assert logic.training_seconds(library, **panel.session.run_options()) == 0
