"""Puts the stand-ins where Slicer puts the real things. The scene, its nodes and `slicer.util` are Slicer's own."""

import os
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType, SimpleNamespace

import slicer
from PySide6 import QtCore, QtGui, QtWidgets

from slicer_module.stand_ins import sample_data, scripted_module, widgets
from slicer_module.stand_ins.python_qt import EnumValue, Wrapper, positional, wrap

_CLASSES = (
    "QCheckBox QComboBox QFormLayout QGroupBox QLabel QLineEdit QListWidgetItem QMenu "
    "QTableWidgetItem QVBoxLayout QWidget"
)

_BUTTONS = "Ok Yes No Save Discard Cancel"

_ASCII_ONLY = """if printf %s "$*" | LC_ALL=C grep -q '[^ -~]'; then echo 'Windows would garble this' >&2; exit 1; fi"""


@dataclass
class User:
    """The person at the screen: what they will answer, and what they were shown."""

    answers: list = field(default_factory=list)
    paths: list = field(default_factory=list)
    texts: list = field(default_factory=list)
    questions: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    opened: list = field(default_factory=list)
    modules: list = field(default_factory=list)


class Application:
    """`slicer.app`, without a layout manager, as under --no-main-window."""

    applicationName = "Slicer"

    def __init__(self, temporary):
        self.temporaryPath = str(temporary)
        self.user = User()
        self.editor = {}
        self._main_window = _MainWindow(self.user)
        self._slots = {"startupCompleted()": [], "aboutToQuit()": []}

    def connect(self, signature, slot):
        self._slots[signature].append(slot)

    def disconnect(self, signature, slot):
        self._slots[signature].remove(slot)

    def emit(self, signature):
        for slot in list(self._slots[signature]):
            slot()

    def quit(self):
        self.emit("aboutToQuit()")

    def processEvents(self):
        QtCore.QCoreApplication.processEvents()

    def layoutManager(self):
        return None

    def testingEnabled(self):
        return False

    def topLevelWidgets(self):
        return [self._main_window]


class _MainWindow:
    objectName = "qSlicerMainWindow"

    def __init__(self, user):
        self._selector = SimpleNamespace(selectModule=user.modules.append)

    def moduleSelector(self):
        return self._selector


class ctkMessageBox:
    """What `slicer.util` shows errors and questions in."""

    def __init__(self, parent):
        self.text = self.detailedText = self.windowTitle = ""
        self.icon = self.standardButtons = None
        self.textFormat = QtCore.Qt.TextFormat.AutoText.value

    def deleteLater(self):
        """Python frees it."""

    def exec_(self):
        assert self.textFormat == QtCore.Qt.TextFormat.PlainText.value, "a name in the message could pass for HTML"
        user, buttons = slicer.app.user, QtWidgets.QMessageBox.StandardButton
        if self.standardButtons == buttons.Ok.value:
            user.errors.append(self.text)
            return buttons.Ok.value
        user.questions.append(self.text)
        answer = user.answers.pop(0)
        button = buttons[answer] if isinstance(answer, str) else buttons.Yes if answer else buttons.No
        assert self.standardButtons & button.value, f"the question has no button {button.name}"
        return button.value


def _class(constructor=None, *, statics=None, enums=()):
    members = {name: staticmethod(positional(function)) for name, function in (statics or {}).items()}
    members |= {member.name: EnumValue(member) for member in enums}
    if constructor:
        members["__new__"] = lambda cls, *arguments: positional(constructor)(*arguments)
    return type("Class", (), members)


def _chosen_path(parent, caption, folder, name_filter=""):
    """PythonQt returns the path alone, where PySide adds the filter."""
    return str(slicer.app.user.paths.pop(0))


def _typed_text(parent, title, question):
    """PythonQt returns the text alone, where PySide adds whether it was accepted."""
    slicer.app.user.questions.append(QtGui.QTextDocumentFragment.fromHtml(question).toPlainText())
    return slicer.app.user.texts.pop(0)


def _open_url(url):
    slicer.app.user.opened.append(Path(url.toLocalFile()))
    return True


def _qt_module():
    qt, box = ModuleType("qt"), QtWidgets.QMessageBox
    for name in _CLASSES.split():
        setattr(qt, name, _class(getattr(QtWidgets, name)))
    qt.Qt = _class(enums=[*QtCore.Qt.CheckState, QtCore.Qt.TextFormat.PlainText])
    qt.QTimer = _class(QtCore.QTimer)
    qt.QProcess = _class(QtCore.QProcess, enums=[*QtCore.QProcess.ProcessState, *QtCore.QProcess.ExitStatus])
    qt.QFile = _class(QtCore.QFile, enums=[QtCore.QFile.OpenModeFlag.ReadOnly])
    qt.QUiLoader = _class(widgets.QUiLoader)
    qt.QSettings = _class(widgets.user_settings)
    qt.QUrl = _class(statics={"fromLocalFile": QtCore.QUrl.fromLocalFile})
    qt.QDesktopServices = _class(statics={"openUrl": _open_url})
    qt.QApplication = _class(statics={"overrideCursor": lambda: None})
    qt.QMessageBox = _class(enums=[*box.Icon, *(box.StandardButton[name] for name in _BUTTONS.split())])
    qt.QInputDialog = _class(statics={"getText": _typed_text})
    qt.QFileDialog = _class(
        statics=dict.fromkeys(("getExistingDirectory", "getOpenFileName", "getSaveFileName"), _chosen_path)
    )
    return qt


def install(module_folder):
    """Make `qt`, `ctk` and the module in `module_folder` importable."""
    if "qt" in sys.modules:
        return
    ctk = ModuleType("ctk")
    ctk.ctkMessageBox = ctkMessageBox
    ctk.ctkPathLineEdit = SimpleNamespace(Dirs=widgets.ctkPathLineEdit.Dirs)
    sys.modules.update({"qt": _qt_module(), "ctk": ctk, "slicer.ScriptedLoadableModule": scripted_module})
    sys.modules["SampleData"] = sample_data
    sys.path.append(str(module_folder))


def write_python_slicer(folder):
    """Write a `PythonSlicer` that, like the real launcher, stays the parent of Python. Return the new PATH."""
    folder.mkdir(parents=True, exist_ok=True)
    if os.name == "nt":
        (folder / "PythonSlicer.bat").write_text(f'@"{sys.executable}" %*\n')
    else:
        launcher = folder / "PythonSlicer"
        launcher.write_text(f'#!/bin/sh\n{_ASCII_ONLY}\n{shlex.quote(sys.executable)} "$@"\nexit $?\n')
        launcher.chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def start(folder):
    """Start a fresh application with an empty scene. Its settings and temporary files go in `folder`."""
    if QtWidgets.QApplication.instance() is None:
        QtWidgets.QApplication(["Slicer", "-platform", "offscreen"])
    temporary = folder / "temporary"
    temporary.mkdir(parents=True)
    app = slicer.app = Application(temporary)

    scene = slicer.mrmlScene = slicer.vtkMRMLScene()
    files = slicer.vtkDataIOManager()
    files.SetCacheManager(slicer.vtkCacheManager())
    files.GetCacheManager().SetRemoteCacheDirectory(str(folder / "remote"))
    scene.SetDataIOManager(files)
    scene.SetCacheManager(files.GetCacheManager())
    app.logics = {
        "Colors": slicer.vtkMRMLColorLogic(),
        "Data": slicer.vtkSlicerDataModuleLogic(),
        "Segmentations": slicer.vtkSlicerSegmentationsModuleLogic(),
        "Volumes": slicer.vtkSlicerVolumesLogic(),
    }
    app.application_logic = slicer.vtkSlicerApplicationLogic()
    app.application_logic.SetModuleLogic("Colors", app.logics["Colors"])
    app.logics["Volumes"].SetMRMLApplicationLogic(app.application_logic)
    for logic in app.logics.values():
        logic.SetMRMLScene(scene)

    editor = SimpleNamespace(
        setSegmentationNode=lambda node: app.editor.update(segmentation=node),
        setSourceVolumeNode=lambda node: app.editor.update(source=node),
    )
    representation = SimpleNamespace(self=lambda: SimpleNamespace(editor=editor))
    slicer.modules = SimpleNamespace(segmenteditor=SimpleNamespace(widgetRepresentation=lambda: representation))
    for name, logic in app.logics.items():
        setattr(slicer.modules, name.lower(), SimpleNamespace(logic=lambda logic=logic: logic))
    return app


def module_parent() -> Wrapper:
    """Return what Slicer hands to a module's widget: an empty widget with a vertical layout."""
    parent = QtWidgets.QWidget()
    QtWidgets.QVBoxLayout(parent)
    return wrap(parent)
