"""What every section of the panel has: a Qt Designer file, widgets bound to parameters, and a place to show a job."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import ctk
import qt
import slicer

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegSlicer.job import Job, Message
from MultiAtlasSegSlicer.locate import MODULE_FOLDER
from MultiAtlasSegSlicer.panels.dialogs import sentence, show_error, showing_errors
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.parameters import Parameters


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


def show_text(label: qt.QLabel, text: str | None) -> None:
    label.text, label.visible = text or "", bool(text)


class Activity:
    """The stage, progress bar, Cancel button and log of the jobs that one section starts."""

    def __init__(self, section: Section) -> None:
        self._session = section.session
        self._job: Job | None = None
        self._place = section.ui.activity
        widget, self.ui = load_ui("Activity")
        self._place.layout().addWidget(widget)
        self._place.visible = False
        section.on_click(self.ui.cancelButton, self._cancel)

    @property
    def running(self) -> bool:
        return self._job is not None

    def run(self, job: Job, done: Callable[[Any], object] = lambda _: None, ended: Callable | None = None) -> None:
        """Show a job. If it succeeds, `done` gets its value. `ended` gets the job, however it ends."""
        self._job = self._session.job = job
        self._place.visible = self.ui.cancelButton.enabled = True
        self.ui.stageLabel.text, self.ui.progressBar.value = "Starting", 0
        self.ui.log.clear()
        job.listen(self._hear)
        job.then(showing_errors(lambda _: self._end(job, done, ended)))
        self._session.refresh()

    def _hear(self, message: Message) -> None:
        if message.kind == "progress":
            self.ui.progressBar.value = round(message.fraction * self.ui.progressBar.maximum)
            if message.text and self.ui.cancelButton.enabled:
                self.ui.stageLabel.text = message.text[0].upper() + message.text[1:]
        elif message.kind != "error":
            self.ui.log.appendPlainText(("Warning: " if message.kind == "warning" else "") + sentence(message.text))

    def _cancel(self) -> None:
        if self._job is not None:
            self.ui.stageLabel.text, self.ui.cancelButton.enabled = "Cancelling", False
            self._job.cancel()

    def _end(self, job: Job, done: Callable[[Any], object], ended: Callable | None) -> None:
        self._job = self._session.job = None
        self.ui.cancelButton.enabled = False
        self.ui.progressBar.value = self.ui.progressBar.maximum if job.error is None else 0
        outcome = "Done" if job.error is None else "Cancelled" if isinstance(job.error, Cancelled) else "Failed"
        self.ui.stageLabel.text = outcome
        self._session.refresh()
        if job.error is None:
            done(job.value)
        elif not isinstance(job.error, Cancelled):
            self.ui.log.appendPlainText(f"Error: {sentence(job.error)}")
            show_error(job.error)
        if ended is not None:
            ended(job)
