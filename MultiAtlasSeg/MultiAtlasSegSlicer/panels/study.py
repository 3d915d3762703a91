"""The Study section: label many scans into one folder."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegSlicer.commands import start_batch
from MultiAtlasSegSlicer.panels.dialogs import ask_file, open_in_browser
from MultiAtlasSegSlicer.panels.kernel_offer import offer_kernels_once
from MultiAtlasSegSlicer.panels.section import Activity, Section, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.training_offer import offer_training


class StudySection(Section):
    def __init__(self, session: Session, ended: Callable[[], None]) -> None:
        super().__init__(session, "Study")
        self.activity = Activity(self)
        self._ended = ended
        ui = self.ui
        self.bind_folder(ui.scansPath, "study_scans")
        self.bind_folder(ui.resultsPath, "study_results")
        self.bind(ui.longitudinalBox, "checked", "toggled(bool)", "longitudinal")
        self.on_click(ui.listButton, self._choose_list)
        self.on_click(ui.runButton, lambda: offer_kernels_once(self.activity, self._offer_training))
        self.on_click(ui.reportButton, lambda: open_in_browser(self._report))

    @property
    def _report(self) -> Path:
        return Path(self.parameters.study_results).absolute() / "report.html"

    def refresh(self) -> None:
        ui, given, fault = self.ui, self.parameters, self._fault()
        self.enable(ui.runButton, fault)
        show_text(ui.reasonLabel, None if self.activity.running else fault)
        reported = given.study_results and self._report.is_file()
        self.enable(ui.reportButton, unless(reported, "The folder of results holds no report."))

    def _fault(self) -> str | None:
        chosen = self.parameters.study_scans and self.parameters.study_results
        return self.session.run_fault() or unless(chosen, "Choose the scans, and a folder for the results.")

    def _choose_list(self) -> None:
        if path := ask_file("Choose a list of scans", "Lists (*.csv *.tsv *.txt)"):
            self.parameters.study_scans = str(path)

    def _offer_training(self) -> None:
        offer_training(self.activity, self._run)

    def _run(self) -> None:
        if fault := self._fault():  # the choices may have changed while the training was timed
            raise InputError(fault)
        given, options = self.parameters, self.session.run_options()
        self.session.remember_library()
        job = start_batch(
            given.study_scans, given.library, given.study_results, longitudinal=given.longitudinal, **options
        )
        self.activity.run(job, ended=lambda _: self._ended())
