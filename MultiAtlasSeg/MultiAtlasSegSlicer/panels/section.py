"""What every section of the panel has: a Qt Designer file, widgets bound to parameters, and a place to show a job."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import ctk
import qt
import slicer

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegSlicer.job import Job, Message
from MultiAtlasSegSlicer.locate import MODULE_FOLDER
from MultiAtlasSegSlicer.panels.dialogs import as_html, sentence, show_error, showing_errors
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.parameters import Parameters
from MultiAtlasSegSlicer.time_left import TimeLeft, duration

_SETTLING_SECONDS = 4.0  # before that, the time left is a guess


def load_ui(name: str) -> tuple[qt.QWidget, Any]:
    """Return a Qt Designer file's widget, and its children by name."""
    widget = slicer.util.loadUI(str(MODULE_FOLDER / "Resources" / "UI" / f"{name}.ui"))
    return widget, slicer.util.childWidgetVariables(widget)


def file_name(text: str) -> str:
    """Return a node's name as one that every system takes for a file's."""
    return re.sub(r"[^\w.-]+", "_", text).strip("._-")[:80] or "scan"


class Section:
    """One collapsible part of the panel. `refresh` draws it from the session."""

    def __init__(self, session: Session, ui_name: str) -> None:
        self.session = session
        self.widget, self.ui = load_ui(ui_name)
        self._tips: dict[str, str] = {}
        self._menus: list[qt.QMenu] = []  # a button does not own its menu
        session.views.append(self.refresh)

    @property
    def parameters(self) -> Parameters:
        return self.session.parameters

    def refresh(self) -> None:
        raise NotImplementedError

    def on(self, widget: qt.QObject, signal: str, action: Callable[..., object]) -> None:
        """Call `action` with a signal's arguments, when the user caused it."""
        widget.connect(signal, showing_errors(lambda *arguments: self.session.listening and action(*arguments)))

    def on_click(self, button: qt.QPushButton, action: Callable[[], object]) -> None:
        self.on(button, "clicked(bool)", lambda _: action())

    def on_menu(self, button: qt.QPushButton, actions: Mapping[str, Callable[[], object]]) -> None:
        """Make a button open a menu of actions, by their text."""
        self._menus.append(qt.QMenu(button))
        for text, action in actions.items():
            self.on(self._menus[-1].addAction(text), "triggered(bool)", lambda _, action=action: action())
        button.setMenu(self._menus[-1])

    def enable(self, control: qt.QWidget, fault: str | None) -> None:
        """Enable a control, unless there is a reason not to. Its tooltip then gives that reason."""
        tip = self._tips.setdefault(control.objectName, control.toolTip)
        control.enabled = fault is None
        show(control, "toolTip", tip if fault is None else as_html(f"{tip}\nNot now: {fault}"))

    def on_node(self, selector: slicer.qMRMLNodeComboBox, action: Callable[[Any], object]) -> None:
        selector.setMRMLScene(slicer.mrmlScene)
        self.on(selector, "currentNodeChanged(vtkMRMLNode*)", action)

    def bind_node(self, selector: slicer.qMRMLNodeComboBox, name: str, action: Callable | None = None) -> None:
        """Show a parameter in a selector. The user's choice is stored, or handed to `action`."""
        self.on_node(selector, action or self._setter(name))
        self.session.views.append(lambda: selector.setCurrentNode(getattr(self.parameters, name)))

    def bind_folder(self, edit: ctk.ctkPathLineEdit, name: str, action: Callable | None = None) -> None:
        """An emptied field emits no `currentPathChanged`, only `validInputChanged`."""
        edit.filters = ctk.ctkPathLineEdit.Dirs
        store = action or self._setter(name)
        self.bind(edit, "currentPath", "currentPathChanged(QString)", name, store)
        self.on(edit, "validInputChanged(bool)", lambda valid: valid or store(""))

    def bind(self, widget: qt.QWidget, field: str, signal: str, name: str, action: Callable | None = None) -> None:
        """Show a parameter in a widget's property. The user's change is stored, or handed to `action`."""
        self.on(widget, signal, action or self._setter(name))
        self.session.views.append(lambda: show(widget, field, getattr(self.parameters, name)))

    def _setter(self, name: str) -> Callable[[object], None]:
        return lambda value: setattr(self.parameters, name, value)


def show(widget: qt.QWidget, field: str, value: object) -> None:
    """Set a property only if it differs: setting a text moves the cursor of someone who is typing."""
    if getattr(widget, field) != value:
        setattr(widget, field, value)


def unless(condition: object, fault: str) -> str | None:
    """Return a fault, unless a condition holds."""
    return None if condition else fault


def show_text(label: qt.QLabel, text: str | None) -> None:
    label.text, label.visible = text or "", bool(text)


class Activity:
    """The stage, time left, progress bar, Cancel button and log of the jobs that one section starts."""

    def __init__(self, section: Section) -> None:
        self.session, self._section = section.session, section
        self._job: Job | None = None
        self._time_left = TimeLeft()
        self._place = section.ui.activity
        widget, self.ui = load_ui("Activity")
        self._place.layout().addWidget(widget)
        self._place.visible = False
        section.on_click(self.ui.cancelButton, self._cancel)

    @property
    def running(self) -> bool:
        return self._job is not None

    def run(
        self,
        job: Job,
        done: Callable[[Any], object] = lambda _: None,
        ended: Callable[[Job], object] = lambda _: None,
        recover: Callable[[Exception], bool] = lambda _: False,
    ) -> None:
        """Show a job. If it succeeds, `done` gets its value. If it fails, its error is shown, unless `recover` says
        that it has dealt with it. `ended` gets the job, however it ends.
        """
        self._job = self.session.job = job
        self._time_left = TimeLeft()
        self._place.visible = True
        self._show_state("Starting", None)
        self.ui.progressBar.value = 0
        self.ui.log.clear()
        job.listen(self._hear)
        job.then(showing_errors(lambda _: self._end(job, done, recover)))
        job.then(showing_errors(ended))
        self.session.refresh()

    def _show_state(self, state: str, cancel_fault: str | None) -> None:
        self.ui.stageLabel.text = state
        self._section.enable(self.ui.cancelButton, cancel_fault)

    def _hear(self, message: Message) -> None:
        if message.kind == "progress":
            self.ui.progressBar.value = round(message.fraction * self.ui.progressBar.maximum)
            self._time_left.add(message.fraction)
            seconds = self._time_left.seconds if self._time_left.elapsed_seconds >= _SETTLING_SECONDS else None
            if message.text and self.ui.cancelButton.enabled:
                left = f" ({duration(seconds)} left)" if seconds else ""
                self.ui.stageLabel.text = message.text[0].upper() + message.text[1:] + left
        elif message.kind != "error":
            self.ui.log.appendPlainText(("Warning: " if message.kind == "warning" else "") + sentence(message.text))

    def _cancel(self) -> None:
        if self._job is not None:
            self._show_state("Cancelling", "The work is being cancelled.")
            self._job.cancel()

    def _end(self, job: Job, done: Callable[[Any], object], recover: Callable[[Exception], bool]) -> None:
        self._job = self.session.job = None
        self.ui.progressBar.value = self.ui.progressBar.maximum if job.error is None else 0
        outcome = "Done" if job.error is None else "Cancelled" if isinstance(job.error, Cancelled) else "Failed"
        self._show_state(outcome, "The work has ended.")
        self.session.refresh()
        if job.error is None:
            done(job.value)
        elif not isinstance(job.error, Cancelled):
            self.ui.log.appendPlainText(f"Error: {sentence(job.error)}")
            if not recover(job.error):
                show_error(job.error)
