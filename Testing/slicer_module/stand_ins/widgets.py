"""The CTK and MRML widgets that the panel uses, with the properties and signals of their C++ headers."""

from pathlib import Path
from xml.etree import ElementTree

import slicer
import vtk
from PySide6 import QtCore, QtUiTools, QtWidgets

from slicer_module.stand_ins.python_qt import is_known


def _stored(kind, name, default, changed=None):
    def write(self, value):
        self.__dict__["_" + name] = value
        if changed:
            changed(self)

    return QtCore.Property(kind, lambda self: self.__dict__.get("_" + name, default), write)


def user_settings():
    return QtCore.QSettings(str(Path(slicer.app.temporaryPath).parent / "Slicer.ini"), QtCore.QSettings.IniFormat)


def _row(parent, *children):
    layout = QtWidgets.QHBoxLayout(parent)
    layout.setContentsMargins(0, 0, 0, 0)
    for child in children:
        layout.addWidget(child)


class ctkCollapsibleButton(QtWidgets.QGroupBox):
    def _fold(self):
        self.setTitle(("\u25b8 " if self.collapsed else "\u25be ") + self.text)
        self.setMaximumHeight(22 if self.collapsed else 16777215)
        self.setFlat(self.collapsed)

    text = _stored(str, "text", "", _fold)
    collapsed = _stored(bool, "collapsed", False, _fold)


class ctkPathLineEdit(QtWidgets.QWidget):
    """As in CTK, an empty field is not valid input, and only valid input counts as a change of the path."""

    Dirs = 0x001
    currentPathChanged = QtCore.Signal(str)
    validInputChanged = QtCore.Signal(bool)

    def __init__(self, parent=None):
        super().__init__(parent)
        self.box = QtWidgets.QComboBox(editable=True, insertPolicy=QtWidgets.QComboBox.InsertPolicy.NoInsert)
        self.box.setCompleter(None)
        self.edit, self._valid = self.box.lineEdit(), False
        self.edit.textChanged.connect(self._changed)
        browse = QtWidgets.QToolButton()
        browse.setText("...")
        _row(self, self.box, browse)

    def _changed(self, text):
        was_valid, self._valid = self._valid, bool(text)
        if self._valid:
            self.currentPathChanged.emit(text)
        if self._valid != was_valid:
            self.validInputChanged.emit(self._valid)

    def _history(self):
        return user_settings().value(f"ctkPathLineEdit/{self.settingKey}", [], list)

    def _retrieve_history(self):
        """As in CTK, the field then shows the latest path."""
        self.box.addItems(self._history()[:5])

    def addCurrentPathToHistory(self):
        """As in CTK, the field passes through its neighbour in the list, and says so."""
        if path := self.currentPath:
            others = [other for other in self._history() if other != path]
            user_settings().setValue(f"ctkPathLineEdit/{self.settingKey}", [path, *others])
            self.box.removeItem(self.box.findText(path))
            self.box.insertItem(0, path)
            self.box.setCurrentIndex(0)

    def drop(self, text):
        if not self.showHistoryButton:
            raise SystemError("CTK crashes here: without the history button, the field's completer has no widget")
        self.edit.insert(text)

    currentPath = QtCore.Property(str, lambda self: self.edit.text(), lambda self, path: self.edit.setText(path))
    filters = _stored(int, "filters", 0x007)
    settingKey = _stored(str, "settingKey", "", _retrieve_history)
    showHistoryButton = _stored(bool, "showHistoryButton", True)


class qMRMLNodeComboBox(QtWidgets.QWidget):
    """As in Slicer, it is disabled until it has a scene, and moves to a neighbour when its node is removed."""

    CPP_SIGNALS = ("currentNodeChanged(vtkMRMLNode*)",)
    currentNodeChanged = QtCore.Signal(object)

    nodeTypes = _stored("QStringList", "nodeTypes", [])
    showChildNodeTypes = _stored(bool, "showChildNodeTypes", True)
    noneEnabled = _stored(bool, "noneEnabled", False)
    noneDisplay = _stored(str, "noneDisplay", "None")
    addEnabled = _stored(bool, "addEnabled", True)
    removeEnabled = _stored(bool, "removeEnabled", True)
    renameEnabled = _stored(bool, "renameEnabled", False)

    def __init__(self, parent=None):
        super().__init__(parent)
        self.scene, self.observers = None, []
        self.box = QtWidgets.QComboBox()
        self.box.currentIndexChanged.connect(lambda _: self.currentNodeChanged.emit(self.currentNode()))
        _row(self, self.box)
        self.setEnabled(False)

    def setMRMLScene(self, scene):
        for observer in self.observers:
            self.scene.RemoveObserver(observer)
        self.scene, self.observers = scene, []
        self.setEnabled(scene is not None)
        if scene is None:
            return
        if self.noneEnabled:
            self.box.addItem(self.noneDisplay, "")
        for node in scene.GetNodes():
            self._added(scene, None, node)
        self.observers = [
            scene.AddObserver(slicer.vtkMRMLScene.NodeAddedEvent, self._added, 10.0),
            scene.AddObserver(slicer.vtkMRMLScene.NodeAboutToBeRemovedEvent, self._removing, -10.0),
        ]

    def currentNode(self):
        node_id = self.box.currentData()
        return self.scene.GetNodeByID(node_id) if node_id else None

    def setCurrentNode(self, node):
        index = self.box.findData(node.GetID() if node else "")
        self.box.setCurrentIndex(0 if index < 0 and self.noneEnabled else index)

    @vtk.calldata_type(vtk.VTK_OBJECT)
    def _added(self, scene, event, node):
        fits = any(
            node.IsA(kind) if self.showChildNodeTypes else node.GetClassName() == kind for kind in self.nodeTypes
        )
        if fits and not node.GetHideFromEditors():
            self.box.addItem(node.GetName(), node.GetID())

    @vtk.calldata_type(vtk.VTK_OBJECT)
    def _removing(self, scene, event, node):
        self.box.removeItem(self.box.findData(node.GetID()))


class QUiLoader(QtUiTools.QUiLoader):
    """Knows the widgets above, and refuses a property that is not known to exist."""

    def createWidget(self, kind, parent=None, name=""):
        custom = {widget.__name__: widget for widget in (ctkCollapsibleButton, ctkPathLineEdit, qMRMLNodeComboBox)}
        if kind not in custom:
            return super().createWidget(kind, parent, name)
        widget = custom[kind](parent)
        widget.setObjectName(name)
        return widget

    def load(self, file):
        root = super().load(file)
        for element in ElementTree.parse(file.fileName()).iter("widget"):
            widget = root.findChild(QtWidgets.QWidget, element.get("name")) or root
            for entry in element.findall("property"):
                if not is_known(widget, entry.get("name")):
                    raise AttributeError(f"{element.get('class')} has no checked property '{entry.get('name')}'")
        return root
