"""The three ways to a library: Download, Import and Create."""

from __future__ import annotations

import functools
import shlex
from pathlib import Path

from MultiAtlasSegLib.atlases.catalog import CATALOG
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegSlicer.commands import start_command, start_import
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.panels.dialogs import PACK_FILES, ask_file, ask_folder, ask_text, confirm, sentence
from MultiAtlasSegSlicer.panels.section import Activity, Section


class LibrarySources:
    """Drives a section's three buttons. The library that comes of one becomes the current one."""

    def __init__(self, section: Section, activity: Activity) -> None:
        self._section, self._session, self._activity = section, section.session, activity
        ui = section.ui
        section.on_click(ui.createButton, self._create)
        section.on_menu(ui.downloadButton, {f"{name}...": functools.partial(self.download, name) for name in CATALOG})
        section.on_menu(ui.importButton, {"Another tool's folder...": self._ask_import, "A pack...": self._use_pack})
        self._session.views.append(self._refresh)

    def download(self, name: str) -> None:
        """It goes to a folder of the user's and not to the cache, since they may add atlases to it."""
        if not confirm(f"{CATALOG[name].terms}\n\nAccept these terms and download the library?"):
            return
        if parent := ask_folder(f"Choose where to put the folder {name}"):
            folder = parent if parent.name == name else parent / name
            job = start_command("atlases", "get", name, "--yes", "-o", folder)
            self._activity.run(job, lambda _: self._use(folder))

    def _refresh(self) -> None:
        ui = self._section.ui
        for button in (ui.downloadButton, ui.importButton, ui.createButton):
            self._section.enable(button, self._session.busy_fault())

    def _create(self) -> None:
        if folder := ask_folder("Choose an empty folder for the new library"):
            self._activity.run(start_command("atlases", "create", folder), lambda _: self._use(folder))

    def _use_pack(self) -> None:
        if path := ask_file("Choose a packed library", PACK_FILES):
            self._use(path)

    def _ask_import(self) -> None:
        source = ask_folder("Choose the folder of labelled scans. Nothing in it is changed")
        if source and (folder := ask_folder("Choose an empty folder for the new library")):
            self._import(source, folder, [])

    def _import(self, source: Path, folder: Path, options: list[str]) -> None:
        """Where the source leaves a choice open, the refusal names the option that settles it: ask for that."""

        def ask_options(error: Exception) -> bool:
            if not isinstance(error, InputError) or " --" not in str(error) or any(folder.glob("*")):
                return False
            if answer := ask_text(f"{sentence(error)}\n\nType that option to try again:"):
                self._import(source, folder, [*options, *_words(answer)])
            return True

        def use(_: Job) -> None:
            if any(folder.glob("images/*")):  # the import is whole even if the check after it found a fault
                self._use(folder)

        job = start_import(source, folder, options)
        self._activity.run(job, ended=use, recover=ask_options)

    def _use(self, path: Path) -> None:
        self._session.choose_library(path)
        self._session.remember_library()
        self._session.library.reread()


def _words(text: str) -> list[str]:
    """Split as a shell does, but keep the backslashes of a Windows path."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError:
        raise InputError(f"a quotation mark is not closed in: {text}") from None
