"""The stand-in refuses what PySide allows and PythonQt does not. Otherwise the panel's tests would prove little."""

from pathlib import Path

import pytest
import qt
import slicer

from slicer_module.stand_ins import python_qt

pytestmark = pytest.mark.usefixtures("app")


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda: qt.QLineEdit().text(), TypeError),
        (lambda: qt.QLabel(text="a"), TypeError),
        (lambda: setattr(qt.QLabel(), "mine", 1), AttributeError),
        (lambda: setattr(qt.QLabel(), "text", 1), AttributeError),
        (lambda: setattr(qt.QLabel(), "enabled", None), AttributeError),
        (lambda: setattr(qt.QTimer(), "singleShot", True), AttributeError),
        (lambda: qt.QLabel().isEnabled(), AttributeError),
        (lambda: qt.QCheckBox().connect("toggled(int)", print), AttributeError),
        (lambda: qt.Qt.CheckState.Checked, AttributeError),
        (lambda: qt.QUrl.fromLocalFile(Path("a")), ValueError),
    ],
)
def test_a_habit_of_another_binding_is_refused(mistake, error):
    with pytest.raises(error):
        mistake()


def test_an_error_in_a_slot_is_swallowed_and_kept_for_the_test():
    box = qt.QCheckBox()
    box.toggled.connect(lambda checked: 1 / 0)
    box.checked = True
    assert isinstance(python_qt.slot_errors.pop(), ZeroDivisionError)


def test_an_unknown_property_in_a_designer_file_is_refused(tmp_path):
    (tmp_path / "a.ui").write_text(
        '<ui version="4.0"><widget class="qMRMLNodeComboBox" name="a">'
        '<property name="noneText"><string>b</string></property></widget></ui>'
    )
    with pytest.raises(AttributeError, match="noneText"):
        slicer.util.loadUI(str(tmp_path / "a.ui"))
