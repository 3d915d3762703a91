"""Questions, errors and files, as the user meets them. All text is plain: a name never passes for HTML."""

from __future__ import annotations

import html
import textwrap
import traceback
from collections.abc import Callable
from pathlib import Path

import qt
import slicer

from MultiAtlasSegLib.core.errors import Cancelled, InputError, MultiAtlasSegError

SETTINGS_FILES, PACK_FILES = "Settings (*.toml)", "Packed libraries (*.zip)"

_TITLE = "MultiAtlasSeg"
_DIALOG_COLUMNS = 90  # an input dialog does not wrap its question


def sentence(text: object) -> str:
    """Capitalise one of the library's messages, unless it starts with a path or a name."""
    text = str(text)
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first in ("a", "an", "the", "no", "unknown", "several", "segments") else text


def as_html(text: str) -> str:
    """Return plain text for a place where Qt would guess whether it is HTML."""
    return "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in text.split("\n") if paragraph)


def confirm(question: str) -> bool:
    return bool(slicer.util.confirmYesNoDisplay(question, windowTitle=_TITLE, textFormat=qt.Qt.PlainText))


def ask_save(question: str) -> bool | None:
    """Return True for Save, False for Discard, and None for Cancel."""
    box = qt.QMessageBox
    answer = slicer.util.messageBox(
        question,
        windowTitle=_TITLE,
        textFormat=qt.Qt.PlainText,
        icon=box.Question,
        standardButtons=box.Save | box.Discard | box.Cancel,
    )
    return True if answer == box.Save else False if answer == box.Discard else None


def show_error(error: Exception) -> None:
    if isinstance(error, Cancelled):
        return
    expected = isinstance(error, MultiAtlasSegError | OSError)
    details = {} if expected else {"detailedText": "".join(traceback.format_exception(error))}
    text = sentence(error) if expected else f"MultiAtlasSeg failed: {error!r}"
    slicer.util.errorDisplay(text, windowTitle=_TITLE, textFormat=qt.Qt.PlainText, **details)


def showing_errors(action: Callable[..., object]) -> Callable[..., None]:
    """Wrap a slot, whose exception Slicer's Qt binding would only print."""

    def slot(*arguments: object) -> None:
        try:
            action(*arguments)
        except Exception as error:
            show_error(error)

    return slot


def ask_folder(caption: str, start: str = "") -> Path | None:
    chosen = qt.QFileDialog.getExistingDirectory(slicer.util.mainWindow(), caption, start)
    return Path(chosen) if chosen else None


def ask_file(caption: str, name_filter: str, *, save_as: str | None = None) -> Path | None:
    dialog = qt.QFileDialog.getOpenFileName if save_as is None else qt.QFileDialog.getSaveFileName
    chosen = dialog(slicer.util.mainWindow(), caption, save_as or "", name_filter)
    if chosen and save_as and not Path(chosen).suffix:  # Qt's own dialog adds none, and so asked about another file
        chosen += Path(save_as).suffix
        if Path(chosen).exists() and not confirm(f"{chosen} exists. Replace it?"):
            return None
    return Path(chosen) if chosen else None


def ask_text(question: str) -> str:
    """Return a line that the user typed: an empty one if they cancelled."""
    lines = html.escape("\n".join(textwrap.fill(line, _DIALOG_COLUMNS) for line in question.split("\n")))
    return str(
        qt.QInputDialog.getText(slicer.util.mainWindow(), _TITLE, f"<p>{lines}</p>".replace("\n", "<br>"))
    ).strip()


def open_segment_editor(segmentation: slicer.vtkMRMLNode, scan: slicer.vtkMRMLNode | None) -> None:
    slicer.util.selectModule("SegmentEditor")
    editor = slicer.modules.segmenteditor.widgetRepresentation().self().editor
    editor.setSegmentationNode(segmentation)
    editor.setSourceVolumeNode(scan)


def open_in_browser(page: Path) -> None:
    if not qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(page))):
        raise InputError(f"no web browser would open {page}. Open that file yourself.")
