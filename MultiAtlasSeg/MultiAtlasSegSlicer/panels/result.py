"""The Result section: the quality check, the table of structures, and ways to look at the labels."""

from __future__ import annotations

import math

import slicer

from MultiAtlasSegSlicer.measuring import STALE, export_csv, start_measure
from MultiAtlasSegSlicer.nodes.corrected import LabelState
from MultiAtlasSegSlicer.nodes.geometry import Point, centre_views
from MultiAtlasSegSlicer.nodes.results import ResultNodes, is_ours
from MultiAtlasSegSlicer.nodes.segments import has_surfaces
from MultiAtlasSegSlicer.nodes.tables import Row, table_rows
from MultiAtlasSegSlicer.panels.dialogs import ask_file, open_in_browser, open_segment_editor, sentence
from MultiAtlasSegSlicer.panels.section import Activity, Section, file_name, show, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.table_view import TableView, is_missing

_HEADINGS = {
    "name": "Structure",
    "soft_volume_mm3": "Soft (mm\u00b3)",
    "flag": "Flag",
    "edited": "Edited",
    "expected_dice": "Expected Dice",
    "volume_mm3": "Volume (mm\u00b3)",
    "confidence": "Confidence",
    "lesion_mm3": "In lesion (mm\u00b3)",
}
_TOTAL_HEADINGS = {"name": "Total", "volume_mm3": "Volume (mm\u00b3)", "note": "Note"}
_VERDICTS = {
    "ok": "The quality check found nothing wrong.",
    "warn": "The quality check has warnings:",
    "fail": "THE QUALITY CHECK FAILED. Do not use these labels without looking at them:",
}
_OVERLAY_OPACITY = 0.6


class ResultSection(Section):
    """Shows the output segmentation, whether it was just computed, opened from a study or saved with the scene."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, "Result")
        self.activity = Activity(self)
        self.view = TableView(self, self.ui.table, _HEADINGS, self._resorted)
        self.totals = TableView(self, self.ui.totalsTable, _TOTAL_HEADINGS)
        self._drawn: object = None
        self._overlay_ids: object = None
        self._overlays: list[slicer.vtkMRMLDisplayableNode] = []
        ui = self.ui
        self.on(ui.show3DButton, "toggled(bool)", self._show_surfaces)
        self.on(ui.worstFirstBox, "clicked(bool)", lambda _: self._draw_table())
        self.on(
            ui.table,
            "cellClicked(int,int)",
            lambda row, _: self._go_to(self._result.structure_place(self.view.rows[row]["label"])),
        )
        self.on(
            ui.findingList,
            "itemClicked(QListWidgetItem*)",
            lambda _: self._go_to(self._result.finding_place(ui.findingList.currentRow)),
        )
        self.on(ui.overlayBox, "currentIndexChanged(int)", self._show_overlay)
        self.on_click(ui.editButton, self._correct)
        self.on_click(ui.measureButton, self._measure)
        self.on_click(ui.exportButton, self._export)
        self.on_click(ui.reportButton, lambda: open_in_browser(session.temporary_page(self._result.report or "")))

    @property
    def _result(self) -> ResultNodes:
        return ResultNodes(self.parameters.output)

    def show_result(self, segmentation: slicer.vtkMRMLSegmentationNode) -> None:
        """Make a segmentation the current one, and show it over its scan in place of the module's other results."""
        scan = ResultNodes(segmentation).scan
        self.session.choose_scan(scan)
        slicer.util.setSliceViewerLayers(background=scan, foreground=None, fit=True)
        for node in slicer.util.getNodesByClass("vtkMRMLSegmentationNode"):
            if node.GetDisplayNode() and is_ours(node):
                node.GetDisplayNode().SetVisibility(node is segmentation)
        segmentation.GetDisplayNode().SetVisibility2DFill(True)
        self.parameters.output, self.parameters.comparison = segmentation, None
        self.session.refresh()

    def refresh(self) -> None:
        ui, output = self.ui, self.parameters.output
        has_segments = bool(output and output.GetSegmentation().GetNumberOfSegments())
        for button in (ui.show3DButton, ui.editButton):
            self.enable(button, unless(has_segments, "Press Apply, or select an output that has segments."))
        show(ui.show3DButton, "checked", has_segments and has_surfaces(output))
        table = self._result.table if output else None
        self._draw_staleness()
        self._overlays = list(self._result.images.values()) if output else []
        overlay_ids = [output and output.GetID(), *(node.GetID() for node in self._overlays)]
        state = (table and (table.GetID(), table.GetTable().GetMTime()), overlay_ids)
        if state == self._drawn:
            return
        self._drawn = state
        ui.section.collapsed = table is None
        self.enable(ui.reportButton, unless(output and self._result.report, "No run has made a report of this output."))
        self._draw_findings()
        if overlay_ids != self._overlay_ids:  # measuring again leaves the choice as it is
            self._overlay_ids = overlay_ids
            ui.overlayBox.clear()
            for name in ("Nothing", *(self._result.images if output else ())):
                ui.overlayBox.addItem(name)
        self.enable(ui.overlayBox, unless(self._overlays, "No run has made another image for this output."))
        self._draw_table()

    def _draw_staleness(self) -> None:
        ui, state = self.ui, self.session.edits.state(self._result) if self.parameters.output else None
        if state is None:
            state = LabelState(False, fault="Press Apply, or select an output that was labelled.")
        fault = state.fault and sentence(state.fault)
        show_text(ui.staleLabel, f"OUT OF DATE. {fault or STALE}" if state.stale else None)
        self.enable(ui.exportButton, fault or unless(not state.stale, "Measure again first."))
        self.enable(ui.measureButton, self.session.busy_fault() or fault or unless(state.stale, "Nothing has changed."))

    def _draw_findings(self) -> None:
        ui, output = self.ui, self.parameters.output
        status = self._result.record.get("quality", {}).get("status") if output else None
        show_text(ui.qualityLabel, _VERDICTS.get(status or "", status))
        ui.findingList.clear()
        for finding in self._result.findings if output else ():
            ui.findingList.addItem(("Failed: " if finding["severity"] == "fail" else "") + sentence(finding["message"]))
        ui.findingList.visible = ui.findingList.count > 0

    def _draw_table(self) -> None:
        table = self._result.table if self.parameters.output else None
        totals = self._result.totals if self.parameters.output else None
        self.ui.totalsTable.visible = totals is not None
        self.totals.show(table_rows(totals) if totals else [])
        rows = [row | {"edited": "yes" if row.get("edited") else ""} for row in (table_rows(table) if table else [])]
        self.view.show(sorted(rows, key=_trust) if self.ui.worstFirstBox.checked else rows)

    def _resorted(self) -> None:
        self.ui.worstFirstBox.checked = False

    def _go_to(self, place: Point | None) -> None:
        if place is not None:
            centre_views(place)

    def _show_surfaces(self, shown: bool) -> None:
        output = self.parameters.output
        if not shown:
            output.RemoveClosedSurfaceRepresentation()
            return
        output.CreateClosedSurfaceRepresentation()
        if slicer.app.layoutManager() is not None:
            slicer.util.resetThreeDViews()

    def _show_overlay(self, index: int) -> None:
        """A volume is blended over the scan. A segmentation takes the labels' place, which would hide it."""
        chosen = self._overlays[index - 1] if index > 0 else None
        is_volume = chosen is not None and chosen.IsA("vtkMRMLVolumeNode")
        slicer.util.setSliceViewerLayers(foreground=chosen if is_volume else None, foregroundOpacity=_OVERLAY_OPACITY)
        for node in self._overlays:
            if node.IsA("vtkMRMLSegmentationNode"):
                node.GetDisplayNode().SetVisibility(node is chosen)
        labels = self.parameters.output.GetDisplayNode()
        labels.SetVisibility(chosen is None or is_volume)
        labels.SetVisibility2DFill(not is_volume)

    def _correct(self) -> None:
        open_segment_editor(self.parameters.output, self._result.scan or self.parameters.scan)

    def _measure(self) -> None:
        self.activity.run(start_measure(self.parameters.output), lambda _: self.session.refresh())

    def _export(self) -> None:
        output = self.parameters.output
        if path := ask_file("Export the volumes", "Tables (*.csv)", save_as=f"{file_name(output.GetName())}.csv"):
            export_csv(output, path)


def _trust(row: Row) -> tuple[int, float]:
    """The worst flag comes first; then the expected Dice decides, or without one the confidence."""
    score = next((row[key] for key in ("expected_dice", "confidence") if not is_missing(row.get(key))), -math.inf)
    return {"fail": 0, "warn": 1}.get(row.get("flag", ""), 2), score
