"""What the panel's sections share: the parameters, the chosen library, and the one job that may run."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qt
import slicer
import vtk

from MultiAtlasSegLib.core.errors import MultiAtlasSegError
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.nodes.hints import roi_fault
from MultiAtlasSegSlicer.nodes.results import ResultNodes, is_part
from MultiAtlasSegSlicer.nodes.volumes import volume_fault
from MultiAtlasSegSlicer.panels.chosen_library import ChosenLibrary
from MultiAtlasSegSlicer.panels.dialogs import sentence
from MultiAtlasSegSlicer.panels.edits import Edits
from MultiAtlasSegSlicer.panels.input_watch import InputWatch
from MultiAtlasSegSlicer.parameters import Parameters, setting_texts

_LAST_LIBRARY = "MultiAtlasSeg/LastLibrary"
_BEFORE_SELECTORS, _AFTER_SELECTORS = 100.0, -100.0  # observers' priorities; node selectors use -10 and 10


class Session(slicer.util.VTKObservationMixin):
    """The parameter node is the only state. A widget writes to it, and every section is then redrawn from it."""

    def __init__(self, parameter_node: Callable[[], slicer.vtkMRMLScriptedModuleNode]) -> None:
        super().__init__()
        self.parameters = Parameters(parameter_node())
        self.library = ChosenLibrary(self.refresh)
        self.edits = Edits(self.refresh)
        self.views: list[Callable[[], None]] = []
        self.job: Job | None = None
        self.library_to_list = False
        self._parameter_node = parameter_node
        self._pages: Path | None = None
        self._scan_watch, self._roi_watch = InputWatch(volume_fault, self.refresh), InputWatch(roi_fault, self.refresh)
        self._drawing = self._closed = False
        self._removing = 0  # removing a node may remove others

    def open(self) -> None:
        """Start to follow the scene."""
        scene, events = slicer.mrmlScene, slicer.vtkMRMLScene
        self.addObserver(scene, events.NodeAboutToBeRemovedEvent, self._before_removal, priority=_BEFORE_SELECTORS)
        self.addObserver(scene, events.NodeRemovedEvent, self._after_removal, priority=_AFTER_SELECTORS)
        self.addObserver(scene, events.NodeAddedEvent, self._after_addition, priority=_AFTER_SELECTORS)
        self.addObserver(scene, events.StartCloseEvent, self._remove_pages)
        for event in (events.EndCloseEvent, events.EndImportEvent, events.EndBatchProcessEvent):
            self.addObserver(scene, event, self._adopt_scene, priority=_AFTER_SELECTORS)
        self._adopt_scene()

    def close(self) -> None:
        self._closed = True
        self.removeObservers()
        for watcher in (self.edits, self._scan_watch, self._roi_watch):
            watcher.watch(None)
        for job in (self.job, self.library.reading):
            if job is not None:
                job.stop()
        self._remove_pages()

    @property
    def listening(self) -> bool:
        """Whether a change in a widget is the user's doing. A selector also moves by itself when its node goes."""
        return not (self._drawing or self._removing or self._closed or slicer.mrmlScene.IsBatchProcessing())

    def refresh(self, *_: object) -> None:
        if not self.listening:
            return
        self._drawing = True
        try:
            self.library.follow(self.parameters.library)
            self._scan_watch.watch(self.parameters.scan)
            self._roi_watch.watch(self.parameters.roi)
            self.edits.watch(self.parameters.output)
            for view in self.views:
                view()
        finally:
            self._drawing = False

    def choose_scan(self, scan: slicer.vtkMRMLScalarVolumeNode | None) -> None:
        """Make a volume the current one. The other inputs, and a result of another volume, were the last one's."""
        given = self.parameters
        if scan is not given.scan:
            given.second_channel = given.mask = given.initial_labels = given.reference = given.comparison = None
            given.lesion = given.roi = None
        if given.output is not None and ResultNodes(given.output).scan not in (None, scan):
            given.output = None
        given.scan = scan

    def choose_library(self, path: str | Path) -> None:
        """Make a library the current one. The ticked structures were the last one's."""
        if str(path) != self.parameters.library:
            self.parameters.structures = []
            self.parameters.library = str(path)

    def remember_library(self) -> None:
        """Offer the current library in later scenes too, and in the list of those that were used."""
        qt.QSettings().setValue(_LAST_LIBRARY, self.parameters.library)
        self.library_to_list = True
        self.refresh()

    def settings(self) -> Settings:
        return Settings.recipe(self.parameters.recipe).with_values(self.parameters.settings)

    def use_settings(self, settings: Settings) -> None:
        own = setting_texts(Settings.recipe(settings.recipe_name))
        self.parameters.recipe = settings.recipe_name
        self.parameters.settings = {key: text for key, text in setting_texts(settings).items() if text != own[key]}

    def has_settings(self, settings: Settings) -> bool:
        """Tell whether the panel's settings have the values of these."""
        try:
            return self.settings().values() == settings.values()
        except MultiAtlasSegError:
            return False

    def run_options(self) -> dict[str, Any]:
        """The choices that Validate, Train and a study share with Apply."""
        given = self.parameters
        return {"settings": self.settings(), "structures": given.structures, "threads": given.threads or None}

    def busy_fault(self) -> str | None:
        """Why no job can start, if so."""
        return self.parameters.fault or ("Wait for the work under way, or cancel it." if self.job else None)

    def run_fault(self) -> str | None:
        """Why the current recipe cannot run on the current library, if so."""
        try:
            self.settings()
        except MultiAtlasSegError as error:
            return self.busy_fault() or sentence(error)
        return self.busy_fault() or self.library.fault

    def temporary_page(self, html: str) -> Path:
        """Write a page for a web browser. It lasts as long as the scene."""
        self._pages = self._pages or Path(tempfile.mkdtemp(prefix="MultiAtlasSeg-", dir=slicer.app.temporaryPath))
        page = Path(tempfile.mkdtemp(dir=self._pages)) / "report.html"
        page.write_text(html, "utf-8")
        return page

    def _remove_pages(self, *_: object) -> None:
        if self._pages is not None:
            shutil.rmtree(self._pages, ignore_errors=True)
            self._pages = None

    def _adopt_scene(self, *_: object) -> None:
        if not self.listening:
            return
        self.parameters = Parameters(self._parameter_node())
        self.removeObservers(self.refresh)
        self.addObserver(self.parameters.node, "ModifiedEvent", self.refresh)
        if not self.parameters.library:
            self.parameters.library = str(slicer.util.settingsValue(_LAST_LIBRARY, ""))
        if self.parameters.output is None:  # else a volume picked by chance would pass for that result's scan
            for node in reversed(slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode")):
                self._offer_scan(node)
        self.refresh()

    @vtk.calldata_type(vtk.VTK_OBJECT)
    def _after_addition(self, scene: object, event: object, node: slicer.vtkMRMLNode) -> None:
        if self.listening:
            self._offer_scan(node)

    def _offer_scan(self, node: slicer.vtkMRMLNode) -> None:
        """With no scan chosen, take this node if it could be one."""
        is_scan = node.GetClassName() == "vtkMRMLScalarVolumeNode" and not (node.GetHideFromEditors() or is_part(node))
        if is_scan and self.parameters.scan is None:
            self.choose_scan(node)

    def _before_removal(self, *_: object) -> None:
        self._removing += 1

    def _after_removal(self, *_: object) -> None:
        self._removing -= 1
        self.refresh()
