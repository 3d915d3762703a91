"""The module runs here on Slicer's own MRML and on real Qt widgets. `stand_ins` supplies the application."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

MODULE_FOLDER = Path(__file__).resolve().parents[2] / "MultiAtlasSeg"


class SlicerTests(pytest.Module):
    """A test file that imports `slicer`, `qt` and the module at its top, as code in Slicer does."""

    def collect(self):
        try:
            from slicer_module.stand_ins import application
        except ImportError as error:
            pytest.skip(f"needs the extra slicer-test and its system libraries: {error}", allow_module_level=True)
        application.install(MODULE_FOLDER)
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return None if module_path.name == "test_packaging.py" else SlicerTests.from_parent(parent, path=module_path)


@pytest.fixture
def app(tmp_path, monkeypatch):
    """A fresh Slicer with an empty scene. No slot or observer may raise, and no temporary file may be left."""
    from slicer_module.stand_ins import application, python_qt

    monkeypatch.setenv("PATH", application.write_python_slicer(tmp_path / "slicer" / "bin"))
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: python_qt.slot_errors.append(error))  # for VTK
    app = application.start(tmp_path / "slicer")
    yield app
    app.quit()
    errors = python_qt.slot_errors.copy()
    python_qt.slot_errors.clear()
    assert errors == []
    assert os.listdir(app.temporaryPath) == []


@pytest.fixture
def logic(app):
    from MultiAtlasSeg import MultiAtlasSegLogic

    return MultiAtlasSegLogic()


@pytest.fixture
def open_panel(app):
    """Shows the module's panel. Afterwards the user may have seen no error that the test did not take."""
    import slicer

    import MultiAtlasSeg
    from slicer_module.stand_ins import application, python_qt, widgets

    shown = []

    def show():
        widget = MultiAtlasSeg.MultiAtlasSegWidget(application.module_parent())
        slicer.modules.multiatlasseg = SimpleNamespace(
            widgetRepresentation=lambda: SimpleNamespace(self=lambda: widget)
        )
        shown.append(widget)
        widget.setup()
        widget.enter()
        widget.parent.visible = True
        return widget.panel

    yield show
    app.quit()
    for widget in shown:
        widget.cleanup()
        for selector in python_qt.unwrap(widget.parent).findChildren(widgets.qMRMLNodeComboBox):
            selector.setMRMLScene(None)
        widget.parent.visible = False
    assert app.user.errors == []


@pytest.fixture
def panel(open_panel):
    return open_panel()
