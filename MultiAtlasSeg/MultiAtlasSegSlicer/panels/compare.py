"""The Compare section: a result against a reference."""

from __future__ import annotations

import slicer

from MultiAtlasSegSlicer import tasks
from MultiAtlasSegSlicer.nodes.tables import table_rows
from MultiAtlasSegSlicer.panels.section import Activity, Section, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.table_view import TableView

_HEADINGS = {"name": "Structure", "dice": "Dice", "mad_mm": "MAD (mm)", "hausdorff_mm": "Hausdorff (mm)"}


class CompareSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session, "Compare")
        self.activity = Activity(self)
        self.view = TableView(self, self.ui.table, _HEADINGS)
        self._followed: object = None
        self._drawn: object = None
        self.on_node(self.ui.resultSelector, lambda _: self._forget_scores())
        self.bind_node(self.ui.referenceSelector, "reference", self._choose_reference)
        self.on_click(self.ui.compareButton, self._compare)

    def refresh(self) -> None:
        ui, given = self.ui, self.parameters
        if given.output is not self._followed:
            self._followed = given.output
            ui.resultSelector.setCurrentNode(given.output)
        result = ui.resultSelector.currentNode()
        fault = self.session.busy_fault() or unless(result and given.reference, "Select a result and a reference.")
        self.enable(ui.compareButton, fault)
        show_text(ui.reasonLabel, None if self.activity.running else fault)
        ui.table.visible = ui.scoresLabel.visible = given.comparison is not None
        ui.scoresLabel.text = given.comparison.GetName() if given.comparison else ""
        if given.comparison is not self._drawn:
            self._drawn = given.comparison
            self.view.show(table_rows(given.comparison) if given.comparison else [])

    def _choose_reference(self, node: slicer.vtkMRMLNode | None) -> None:
        self.parameters.reference = node
        self._forget_scores()

    def _forget_scores(self) -> None:
        """The scores are of other labels. Their table node stays in the scene."""
        self.parameters.comparison = None
        self.session.refresh()

    def _compare(self) -> None:
        job = tasks.start_compare(self.ui.resultSelector.currentNode(), self.parameters.reference)
        self.activity.run(job, lambda table: setattr(self.parameters, "comparison", table))
