"""The Segment section: scan, library, recipe, structures, output and Apply."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from pathlib import Path

import qt
import slicer

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import LabelTable, plain_name
from MultiAtlasSegLib.pipeline.settings import recipe_descriptions
from MultiAtlasSegSlicer import tasks
from MultiAtlasSegSlicer.nodes.hints import lesion_fault, roi_fault
from MultiAtlasSegSlicer.nodes.volumes import volume_fault
from MultiAtlasSegSlicer.panels.dialogs import confirm
from MultiAtlasSegSlicer.panels.kernel_offer import offer_kernels_once
from MultiAtlasSegSlicer.panels.library_sources import LibrarySources
from MultiAtlasSegSlicer.panels.section import Activity, Section, file_name, show, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.training_offer import may_train, offer_training


class SegmentSection(Section):
    def __init__(self, session: Session, show_result: Callable[[slicer.vtkMRMLSegmentationNode], None]) -> None:
        super().__init__(session, "Segment")
        self.activity = Activity(self)
        self.sources = LibrarySources(self, self.activity)
        self._show_result = show_result
        self._recipes = recipe_descriptions()
        self._listed = LabelTable(())
        ui = self.ui
        for name in self._recipes:
            ui.recipeBox.addItem(name)
        self.bind_node(ui.scanSelector, "scan", session.choose_scan)
        self.bind_node(ui.outputSelector, "output")
        self.bind_folder(ui.libraryPath, "library", session.choose_library)
        self.bind(ui.confidenceBox, "checked", "toggled(bool)", "confidence")
        self.on(ui.recipeBox, "currentIndexChanged(int)", self._choose_recipe)
        self.on(ui.structureSearch, "textChanged(QString)", lambda _: self._filter_structures())
        self.on(ui.structureList, "itemChanged(QListWidgetItem*)", lambda _: self._store_structures())
        self.on_click(ui.allStructuresButton, lambda: setattr(self.parameters, "structures", []))
        self.on_click(ui.applyButton, lambda: offer_kernels_once(self.activity, self._offer_training))
        self.on_click(ui.packedSettingsButton, self._use_packed_settings)
        self.on_click(ui.demoButton, self.run_demo)
        session.views.append(self._list_library)

    def run_demo(self) -> None:
        self.activity.run(tasks.start_demo(), self._segment_demo)

    def refresh(self) -> None:
        ui, library, changes = self.ui, self.session.library, len(self.parameters.settings)
        counts = [_count(len(library.ids), "atlas", "atlases")]
        if library.table is not None:
            counts.append(_count(len(library.table), "structure", "structures"))
        show_text(ui.libraryLabel, ", ".join(counts) if library.ids else None)
        packed = library.packed_settings
        ui.packedSettingsButton.visible = packed is not None and not self.session.has_settings(packed)
        show(ui.recipeBox, "currentIndex", ui.recipeBox.findText(self.parameters.recipe))
        changed = f" ({_count(changes, 'setting', 'settings')} changed under Advanced)" if changes else ""
        timing = " Apply first says how long any training will take." if may_train(self.session) else ""
        ui.recipeLabel.text = self._recipes.get(self.parameters.recipe, "") + changed + timing
        self._draw_structures(library.table or LabelTable(()))
        fault = self._fault()
        self.enable(ui.applyButton, fault)
        show_text(ui.reasonLabel, None if self.activity.running else fault)
        self.enable(ui.demoButton, self.session.busy_fault())

    def _list_library(self) -> None:
        """While CTK reorders its history, the field passes through other paths. During a redraw nobody listens."""
        if self.session.library_to_list:
            self.session.library_to_list = False
            self.ui.libraryPath.addCurrentPathToHistory()

    def _fault(self) -> str | None:
        given = self.parameters
        scan_fault = volume_fault(given.scan) if given.scan else "Select a scan."
        fault = self.session.busy_fault() or scan_fault or self.session.run_fault()
        fault = fault or lesion_fault(given.lesion, given.lesion_segment, given.output) or roi_fault(given.roi)
        return fault or tasks.files_fault(self.session.settings(), given.folder)

    def _use_packed_settings(self) -> None:
        if self.session.library.packed_settings is not None:
            self.session.use_settings(self.session.library.packed_settings)

    def _choose_recipe(self, index: int) -> None:
        name = self.ui.recipeBox.itemText(index)
        self.parameters.settings = {}
        self.parameters.recipe = name

    def _draw_structures(self, table: LabelTable) -> None:
        items, chosen = self.ui.structureList, set(self.parameters.structures)
        if table != self._listed:
            self._listed = table
            items.clear()
            for label in table:
                items.addItem(f"{label.name} ({label.id})")
            self._filter_structures()
        for row, label in enumerate(table):
            items.item(row).setCheckState(qt.Qt.Checked if label.id in chosen else qt.Qt.Unchecked)
        self.enable(self.ui.allStructuresButton, unless(chosen, "No structure is ticked, so all are labelled."))
        self.ui.structuresLabel.text = f"Only the {len(chosen)} ticked" if chosen else "None ticked: all are labelled"

    def _filter_structures(self) -> None:
        words = plain_name(self.ui.structureSearch.text).split()
        for row in range(len(self._listed)):
            item = self.ui.structureList.item(row)
            item.setHidden(not all(word in plain_name(item.text()) for word in words))

    def _store_structures(self) -> None:
        item = self.ui.structureList.item
        ticked = [label.id for row, label in enumerate(self._listed) if item(row).checkState() == qt.Qt.Checked]
        self.parameters.structures = ticked

    def _offer_training(self) -> None:
        self._require_ready()
        offer_training(self.activity, self._apply)

    def _require_ready(self) -> None:
        """The choices may have changed while numba was being installed, or the training timed."""
        if fault := self._fault():
            raise InputError(fault)

    def _apply(self) -> None:
        self._require_ready()
        output = self.parameters.output
        count = output.GetSegmentation().GetNumberOfSegments() if output else 0
        question = f"Replace the {_count(count, 'segment', 'segments')} of '{output and output.GetName()}'?"
        if count and not confirm(f"{question} Any corrections in it will be lost."):
            return
        self.session.remember_library()
        self._segment()

    def _segment(self) -> None:
        given = self.parameters
        job = tasks.start_segment(
            given.scan,
            given.library,
            output=given.output,
            confidence=given.confidence,
            second_channel=given.second_channel,
            mask=given.mask,
            initial_labels=given.initial_labels,
            lesion=given.lesion,
            lesion_segment=given.lesion_segment if given.lesion else None,
            roi=given.roi,
            folder=_new_folder(Path(given.folder), file_name(given.scan.GetName())) if given.folder else None,
            **self.session.run_options(),
        )
        self.activity.run(job, self._show_result)

    def _segment_demo(self, demo: tasks.Demo) -> None:
        """The demo shows the default recipe, whatever the panel held."""
        self.session.choose_scan(demo.scan)
        self.session.choose_library(demo.library)
        self.parameters.output = None
        self.parameters.reference = demo.truth
        self.parameters.recipe, self.parameters.settings, self.parameters.structures = "default", {}, []
        self._segment()


def _count(number: int, one: str, many: str) -> str:
    return f"{number} {one if number == 1 else many}"


def _new_folder(parent: Path, name: str) -> Path:
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(parent / name for name in names if not (parent / name).exists())
