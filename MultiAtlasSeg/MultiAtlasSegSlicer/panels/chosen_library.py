"""What the panel knows of the chosen library. Its structures are read in a child, since that may open every atlas."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from MultiAtlasSegLib.atlases.catalog import library_folder
from MultiAtlasSegLib.atlases.layout import IMAGES, find_atlases
from MultiAtlasSegLib.atlases.packs import is_pack
from MultiAtlasSegLib.core.errors import Cancelled, MultiAtlasSegError
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegSlicer.commands import start_reading_library
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.panels.dialogs import sentence

_NONE_CHOSEN = "Choose a library, or press Download, Import or Create."


class ChosenLibrary:
    """`folder` is None until the path leads to a library, `table` until it is read, and `fault` when it can be used."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self.folder: Path | None = None
        self.ids: tuple[str, ...] = ()
        self.table: LabelTable | None = None
        self.packed_settings: Settings | None = None
        self.fault: str | None = _NONE_CHOSEN
        self.reading: Job | None = None
        self._path: str | None = None
        self._changed = changed

    def follow(self, path: str) -> None:
        """Look at a path, unless it is the one already known."""
        if path == self._path:
            return
        self._stop_reading()
        self._path, self.folder, self.ids, self.table, self.fault = path, None, (), None, None
        self.packed_settings = None
        if not path.strip():
            self.fault = _NONE_CHOSEN
            return
        try:
            folder = library_folder(path).absolute()
            self.folder = folder if is_pack(folder) or (folder / IMAGES).is_dir() else None
            self.ids = () if is_pack(folder) else tuple(find_atlases(folder))
            if not (self.ids or is_pack(folder)):
                advice = f"Choose the folder that holds {IMAGES}/, or press Import for another tool's layout."
                self.fault = f"{folder} holds no atlas. {'Add one in the Library section.' if self.folder else advice}"
                return
            self.reading = start_reading_library(folder)
            self.reading.then(self._take_content)
        except (MultiAtlasSegError, OSError) as error:
            self.fault = sentence(error)

    def reread(self) -> None:
        """Look again: the files may have changed."""
        self._path = None
        self._changed()

    def _stop_reading(self) -> None:
        reading, self.reading = self.reading, None
        if reading is not None:
            reading.cancel()

    def _take_content(self, job: Job) -> None:
        if job is not self.reading:
            return
        self.reading = None
        if isinstance(job.error, Cancelled):  # the scene or Slicer is closing
            self._path = None
            return
        if job.error is None:
            self.ids, self.table, self.packed_settings = job.value.ids, job.value.table, job.value.settings
        else:
            self.fault = sentence(job.error)
        self._changed()
