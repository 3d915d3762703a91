"""The Study section: run a folder of scans, and look through the results of any batch."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import slicer

from MultiAtlasSegLib.core.errors import InputError, MultiAtlasSegError
from MultiAtlasSegLib.study.results import ListedResult, list_results
from MultiAtlasSegSlicer.commands import library_argument, start_run
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.panels.dialogs import open_in_browser, show_error
from MultiAtlasSegSlicer.panels.kernel_offer import offer_kernels_once
from MultiAtlasSegSlicer.panels.section import Activity, Section, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.training_offer import offer_training
from MultiAtlasSegSlicer.tasks import open_result


class StudySection(Section):
    def __init__(self, session: Session, show_result: Callable[[slicer.vtkMRMLSegmentationNode], None]) -> None:
        super().__init__(session, "Study")
        self.activity = Activity(self)
        self._show_result = show_result
        self._results: list[ListedResult] = []
        self._listed_folder: str | None = None
        ui = self.ui
        self.bind_folder(ui.scansPath, "study_scans")
        self.bind_folder(ui.resultsPath, "study_results")
        self.on(ui.resultList, "currentRowChanged(int)", session.refresh)
        self.on(ui.resultList, "itemDoubleClicked(QListWidgetItem*)", lambda _: self._open())
        self.on_click(
            ui.runButton, lambda: offer_kernels_once(self.activity, lambda: offer_training(self.activity, self._run))
        )
        self.on_click(ui.openButton, self._open)
        self.on_click(ui.reportButton, lambda: open_in_browser(self._folder / "report.html"))

    @property
    def _folder(self) -> Path:
        return Path(self.parameters.study_results).absolute()

    def reread(self) -> None:
        self._listed_folder = None
        self.session.refresh()

    def refresh(self) -> None:
        ui, given = self.ui, self.parameters
        if given.study_results != self._listed_folder:
            self._listed_folder = given.study_results
            self._list()
        fault = self.session.run_fault() or unless(given.study_scans and given.study_results, "Choose both folders.")
        self.enable(ui.runButton, fault)
        show_text(ui.reasonLabel, None if self.activity.running else fault)
        self.enable(ui.openButton, unless(0 <= ui.resultList.currentRow < len(self._results), "Select a result."))
        reported = self._results and (self._folder / "report.html").is_file()
        self.enable(ui.reportButton, unless(reported, "The folder of results holds no report."))

    def _list(self) -> None:
        self._results = []
        self.ui.resultList.clear()
        try:
            self._results = list_results(self._folder) if self.parameters.study_results else []
        except MultiAtlasSegError:  # the usual state of a folder before its first run
            self.ui.resultList.addItem("No finished batch is in this folder.")
        for result in self._results:
            self.ui.resultList.addItem(f"{result.name} ({result.status}) {result.cause}".strip())

    def _run(self) -> None:
        scans, library = Path(self.parameters.study_scans).absolute(), library_argument(self.parameters.library)
        self.session.remember_library()
        job = start_run("batch", scans, "--atlases", library, "-o", self._folder, **self.session.run_options())
        self.activity.run(job, ended=lambda _: self.reread())

    def _open(self) -> None:
        if not self.ui.openButton.enabled:
            return
        result = self._results[self.ui.resultList.currentRow]
        if result.folder is None:
            raise InputError(f"{result.name} has no result: {result.cause}")
        segmentation = open_result(result.folder, result.scan, name=result.name, names=result.names)
        self._show_result(segmentation)
        if ResultNodes(segmentation).scan is None:
            cause = "is DICOM, whose path is not kept" if result.scan is None else "has moved or changed since the run"
            show_error(InputError(f"the labels are loaded without their scan, which {cause}. Load it yourself."))
