"""PySide6 made to behave as PythonQt, Slicer's binding of Qt.

Only the names in `KNOWN` can be reached, from Python or from a .ui file. Add one after finding it in the headers of
CTK or Slicer, or in both Qt 5.15 and Qt 6. Qt's own meta-object says whether it is a property, a signal or a method.
"""

import enum
import inspect
import traceback

from PySide6 import QtCore

KNOWN = {
    "QObject": "objectName children deleteLater",
    "QWidget": "enabled visible toolTip minimumSize maximumSize layout setLayout",
    "QLayout": "addWidget setContentsMargins",
    "QBoxLayout": "addStretch",
    "QFormLayout": "addRow",
    "QAbstractButton": "text checkable checked clicked toggled",
    "QPushButton": "setMenu",
    "QMenu": "addAction",
    "QAction": "triggered",
    "QLabel": "text textFormat wordWrap",
    "QLineEdit": "text placeholderText clearButtonEnabled textChanged textEdited",
    "QPlainTextEdit": "plainText readOnly maximumBlockCount appendPlainText clear",
    "QComboBox": "count currentIndex currentText addItem clear findText itemText currentIndexChanged",
    "QSpinBox": "value minimum maximum suffix specialValueText valueChanged",
    "QProgressBar": "value maximum",
    "QGroupBox": "title",
    "QAbstractItemView": "editTriggers alternatingRowColors selectionMode selectionBehavior clearSelection",
    "QListView": "wordWrap",
    "QListWidget": "count currentRow addItem item clear itemChanged currentRowChanged itemClicked itemDoubleClicked",
    "QListWidgetItem": "text setText checkState setCheckState setHidden isHidden",
    "QTableView": "wordWrap horizontalHeader verticalHeader resizeColumnsToContents resizeRowsToContents",
    "QTableWidget": "rowCount columnCount item setItem horizontalHeaderItem setHorizontalHeaderLabels cellClicked",
    "QTableWidgetItem": "text",
    "QHeaderView": "sectionClicked",
    "QTimer": "interval setSingleShot start stop timeout",
    "QProcess": "start state waitForStarted waitForFinished closeWriteChannel kill exitCode exitStatus errorString "
    "readAllStandardOutput readAllStandardError readyReadStandardOutput readyReadStandardError finished",
    "QByteArray": "data",
    "QFile": "exists open",
    "QUiLoader": "load",
    "QSettings": "contains value setValue",
    "ctkCollapsibleButton": "text collapsed",
    "ctkPathLineEdit": "currentPath filters showHistoryButton currentPathChanged validInputChanged settingKey "
    "addCurrentPathToHistory",
    "qMRMLNodeComboBox": "nodeTypes showChildNodeTypes noneEnabled noneDisplay addEnabled removeEnabled renameEnabled "
    "setMRMLScene currentNode setCurrentNode currentNodeChanged",
}

slot_errors = []  # PythonQt prints what a slot raises, and goes on. The tests fail on it afterwards.


class EnumValue(int):
    """An int, as PythonQt's enums are, that remembers what PySide needs."""

    def __new__(cls, member):
        value = super().__new__(cls, member.value)
        value.member = member
        return value


def is_known(target, name):
    return any(name in KNOWN.get(kind.__name__, "").split() for kind in type(target).__mro__)


def wrap(value):
    if isinstance(value, enum.Enum):
        return EnumValue(value)
    if isinstance(value, list):
        return [wrap(member) for member in value]
    if any(kind.__module__.startswith("PySide6") for kind in type(value).__mro__):
        return Wrapper(value)
    return value


def unwrap(value):
    if isinstance(value, EnumValue):
        return value.member
    if isinstance(value, Wrapper):
        return object.__getattribute__(value, "_target")
    return value


def positional(function):
    """Wrap a constructor or a method. It takes no keyword, and no `Path` where Qt wants a string."""

    def call(*arguments):
        for argument in arguments:
            if any(hasattr(part, "__fspath__") for part in (argument if isinstance(argument, list) else [argument])):
                raise ValueError(f"PythonQt takes no path object: {argument!r}")
        return wrap(function(*map(unwrap, arguments)))

    return call


def _is_property(target, name):
    return isinstance(target, QtCore.QObject) and target.metaObject().indexOfProperty(name) >= 0


def _leading(slot, arguments):
    """PythonQt drops the trailing arguments that a slot does not take."""
    kinds = [parameter.kind for parameter in inspect.signature(slot).parameters.values()]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return arguments
    return arguments[: kinds.count(inspect.Parameter.POSITIONAL_OR_KEYWORD)]


class Signal:
    def __init__(self, target, name):
        self._signal, self._name = getattr(target, name), name

    def connect(self, slot):
        def deliver(*arguments):
            if self._name in ("clicked", "triggered"):
                arguments = (False,)
            if self._name == "finished":
                arguments = arguments[:1]
            try:
                slot(*_leading(slot, [wrap(argument) for argument in arguments]))
            except Exception as error:
                traceback.print_exc()
                slot_errors.append(error)

        self._signal.connect(deliver)


class Wrapper:
    """A C++ object: its properties are values, and it takes no new attribute."""

    __slots__ = ("_target",)

    def __init__(self, target):
        object.__setattr__(self, "_target", target)

    def __getattr__(self, name):
        target, name = unwrap(self), "objectName" if name == "name" else name
        if not is_known(target, name):
            raise AttributeError(f"{type(target).__name__} has no checked attribute named '{name}'")
        if _is_property(target, name):
            return wrap(target.property(name))
        member = getattr(target, name)
        return Signal(target, name) if isinstance(member, QtCore.SignalInstance) else positional(member)

    def __setattr__(self, name, value):
        target = unwrap(self)
        if not (is_known(target, name) and _is_property(target, name)):
            raise AttributeError(f"'{name}' does not exist on {type(target).__name__}, and C++ objects take no new one")
        current = target.property(name)
        if isinstance(current, str | int) and not isinstance(value, type(current)):
            raise AttributeError(f"property '{name}' holds a {type(current).__name__}; received {value!r}")
        if not target.setProperty(name, unwrap(value)):
            raise AttributeError(f"property '{name}' does not accept {value!r}")

    def connect(self, signature, slot):
        """Connect by a C++ signature. PythonQt only prints a warning when it is wrong; this raises."""
        target, name = unwrap(self), signature.partition("(")[0]
        spelled = getattr(target, "CPP_SIGNALS", ())
        if not is_known(target, name) or (
            signature not in spelled and target.metaObject().indexOfSignal(signature) < 0
        ):
            raise AttributeError(f"{type(target).__name__} has no checked signal {signature}")
        Signal(target, name).connect(slot)
        return True
