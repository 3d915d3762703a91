"""Using the panel as a person does: real mouse and key events on its Qt widgets."""

import time

from PySide6 import QtCore, QtWidgets
from PySide6.QtTest import QTest

from slicer_module.stand_ins.python_qt import unwrap

_PATIENCE_SECONDS = 300  # only to end a test that hangs
_LEFT = QtCore.Qt.MouseButton.LeftButton


def _reach(widget):
    """Open the section that a widget is in."""
    widget = parent = unwrap(widget)
    while parent := parent.parentWidget():
        if parent.property("collapsed"):
            parent.setProperty("collapsed", False)
    QtCore.QCoreApplication.processEvents()
    assert widget.isEnabled() and widget.isVisible(), f"{widget.objectName()} cannot be used"
    return widget


def click(button):
    button = _reach(button)
    is_box = isinstance(button, QtWidgets.QCheckBox)
    QTest.mouseClick(button, _LEFT, pos=QtCore.QPoint(8, button.height() // 2) if is_box else button.rect().center())


def pick(button, text):
    """Take an entry of a button's menu."""
    (action,) = [action for action in _reach(button).menu().actions() if action.text() == text]
    action.trigger()


def type_in(edit, text):
    """Replace an editor's text, a key at a time."""
    edit = _reach(edit)
    edit.selectAll()
    QTest.keyClick(edit, QtCore.Qt.Key.Key_Backspace)
    QTest.keyClicks(edit, text)


def browse(path_edit, path):
    _reach(path_edit).edit.setText(str(path))


def drop(path_edit, path):
    """Drag a folder from a file manager on to a field."""
    _reach(path_edit).drop(str(path))


def choose(box, text):
    box = _reach(box)
    assert box.findText(text) >= 0
    box.setCurrentIndex(box.findText(text))


def select(selector, node):
    selector = _reach(selector)
    selector.setCurrentNode(node)
    assert selector.currentNode() is node


def click_item(view, row, *, tick=False):
    view = _reach(view)
    index = view.model().index(row, 0)
    view.scrollTo(index)
    box = view.visualRect(index)
    QTest.mouseClick(view.viewport(), _LEFT, pos=QtCore.QPoint(box.left() + (10 if tick else 40), box.center().y()))


def click_heading(table, text):
    header = _reach(table).horizontalHeader()
    column = headings(table).index(text)
    unwrap(table).scrollTo(unwrap(table).model().index(0, column))
    place = QtCore.QPoint(
        header.sectionViewportPosition(column) + header.sectionSize(column) // 2, header.height() // 2
    )
    QTest.mouseClick(header.viewport(), _LEFT, pos=place)


def headings(table):
    return [table.horizontalHeaderItem(column).text() for column in range(table.columnCount)]


def column(table, heading):
    return [table.item(row, headings(table).index(heading)).text() for row in range(table.rowCount)]


def items(view):
    return [view.item(row).text() for row in range(view.count) if not view.item(row).isHidden()]


def wait_until(condition):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
        QtCore.QCoreApplication.processEvents()


def wait(panel):
    """Wait until the panel has nothing under way."""
    wait_until(lambda: panel.session.job is None and panel.session.library.reading is None)
