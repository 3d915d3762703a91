"""The Library section: get, list, add to, prune, check, validate, train, tune and pack a library."""

from __future__ import annotations

from pathlib import Path

import slicer

from MultiAtlasSegLib.atlases.cache import cache_folder
from MultiAtlasSegLib.atlases.packs import is_pack
from MultiAtlasSegLib.core.labels import LabelTable, plain_name
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegSlicer import tasks
from MultiAtlasSegSlicer.commands import start_command, start_pack, start_run, start_tune
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.nodes.segments import segment_labels
from MultiAtlasSegSlicer.panels.dialogs import (
    PACK_FILES,
    SETTINGS_FILES,
    ask_file,
    ask_folder,
    confirm,
    open_in_browser,
)
from MultiAtlasSegSlicer.panels.library_sources import LibrarySources
from MultiAtlasSegSlicer.panels.section import Activity, Section, file_name, show_text, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.panels.training_offer import offer_training

_USUAL_GAPS = 0.1  # the share of a library's structures that a whole atlas may lack, since some are rare


class LibrarySection(Section):
    """The new atlas's nodes follow those of the Segment section: segment, correct, add."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, "Library")
        self.activity = Activity(self)
        self.sources = LibrarySources(self, self.activity)
        self._listed: tuple[str, ...] = ()
        self._followed: object = None
        ui = self.ui
        self.on_node(ui.scanSelector, self._choose_scan)
        self.on_node(ui.segmentationSelector, lambda _: session.refresh())
        self.on_node(ui.secondChannelSelector, lambda _: session.refresh())
        self.on(ui.nameEdit, "textChanged(QString)", session.refresh)
        self.on(ui.atlasList, "currentRowChanged(int)", session.refresh)
        self.on_click(ui.addButton, self._add)
        self.on_click(ui.removeButton, self._remove)
        self.on_click(ui.checkButton, lambda: self.activity.run(start_command("atlases", "check", self._folder)))
        self.on_click(ui.validateButton, self._validate)
        self.on_click(ui.trainButton, lambda: offer_training(self.activity, self._train))
        self.on_click(ui.tuneButton, self._tune)
        self.on_click(ui.packButton, lambda: offer_training(self.activity, self._pack))
        self.on_click(ui.reportButton, lambda: open_in_browser(self._report))

    @property
    def _folder(self) -> Path:
        assert self.session.library.folder is not None
        return self.session.library.folder

    @property
    def _report(self) -> Path:
        return Path(self.parameters.validation) / "report.html"

    def refresh(self) -> None:
        ui, library, given = self.ui, self.session.library, self.parameters
        if library.ids != self._listed:
            self._listed = library.ids
            ui.atlasList.clear()
            for name in library.ids:
                ui.atlasList.addItem(name)
        nodes = (given.scan, given.output, given.second_channel)
        if nodes != self._followed:
            self._followed = nodes
            selectors = (ui.scanSelector, ui.segmentationSelector, ui.secondChannelSelector)
            for selector, node in zip(selectors, nodes, strict=True):
                selector.setCurrentNode(node)
            self._suggest_name()
        busy, unusable = self.session.busy_fault(), None if library.folder else library.fault or "Choose a library."
        uneditable = busy or unusable or _why_fixed(self._folder)
        self.enable(ui.checkButton, busy or unusable)
        self.enable(ui.removeButton, uneditable or unless(ui.atlasList.currentRow >= 0, "Select an atlas in the list."))
        for button in (ui.validateButton, ui.trainButton, ui.tuneButton, ui.packButton):
            self.enable(button, self.session.run_fault())
        fault = (
            uneditable
            or unless(ui.scanSelector.currentNode(), "Select the new atlas's scan.")
            or unless(ui.segmentationSelector.currentNode(), "Select the new atlas's segmentation.")
            or unless(ui.nameEdit.text.strip(), "Give the new atlas a name.")
        )
        self.enable(ui.addButton, fault)
        show_text(ui.reasonLabel, None if self.activity.running else fault)
        ui.reportButton.visible = bool(given.validation) and self._report.is_file()

    def _choose_scan(self, scan: slicer.vtkMRMLScalarVolumeNode | None) -> None:
        """The other two nodes were the last scan's."""
        self.ui.secondChannelSelector.setCurrentNode(None)
        segmentation = self.ui.segmentationSelector.currentNode()
        if scan and segmentation and tasks.pairing_doubt(scan, segmentation):
            self.ui.segmentationSelector.setCurrentNode(None)
        self._suggest_name()

    def _suggest_name(self) -> None:
        scan = self.ui.scanSelector.currentNode()
        self.ui.nameEdit.text = file_name(scan.GetName()) if scan else ""

    def _add(self) -> None:
        ui, name = self.ui, self.ui.nameEdit.text.strip()
        replace = name in self.session.library.ids
        scan, segmentation = ui.scanSelector.currentNode(), ui.segmentationSelector.currentNode()
        doubts = [tasks.pairing_doubt(scan, segmentation), self._gaps(segmentation)]
        if replace:
            doubts.append(f"The library already has an atlas '{name}', which will be set aside.")
        if any(doubts) and not confirm("\n\n".join([*filter(None, doubts), "Add it all the same?"])):
            return
        job = tasks.start_add_atlas(
            self._folder,
            scan,
            segmentation,
            name=name,
            second_channel=ui.secondChannelSelector.currentNode(),
            replace=replace,
        )
        self._edit(job)

    def _gaps(self, segmentation: slicer.vtkMRMLSegmentationNode) -> str | None:
        """An atlas votes for the background wherever it lacks a structure."""
        table = self.session.library.table or LabelTable(())
        present = {plain_name(label.name) for label in segment_labels(segmentation).values()}
        missing = [label.name for label in table if plain_name(label.name) not in present]
        if len(missing) <= _USUAL_GAPS * len(table):
            return None
        return (
            f"'{segmentation.GetName()}' lacks {len(missing)} of the library's {len(table)} structures, such as "
            f"'{missing[0]}'. As an atlas, it will count against them."
        )

    def _remove(self) -> None:
        name = self._listed[self.ui.atlasList.currentRow]
        if confirm(f"Take the atlas '{name}' out of the library? Its files are set aside, not deleted."):
            self._edit(start_command("atlases", "remove", "--", self._folder, name))

    def _edit(self, job: Job) -> None:
        self.activity.run(job, ended=lambda _: self.session.library.reread())

    def _validate(self) -> None:
        if folder := ask_folder("Choose a folder for the scores and the report", self.parameters.validation):
            job = start_run("validate", "--atlases", self._folder, "-o", folder, **self.session.run_options())
            self.activity.run(job, lambda _: self._validated(folder))

    def _validated(self, folder: Path) -> None:
        self.parameters.validation = str(folder)
        self.session.refresh()

    def _train(self) -> None:
        self.activity.run(start_run("atlases", "train", self._folder, **self.session.run_options()))

    def _tune(self) -> None:
        if path := ask_file("Save the tuned settings", SETTINGS_FILES, save_as="tuned.toml"):
            job = start_tune(self._folder, path, minutes=self.ui.minutesBox.value, **self.session.run_options())
            self.activity.run(job, self._tuned)

    def _tuned(self, settings: Settings) -> None:
        if not self.session.has_settings(settings) and confirm("Use the tuned settings in the panel?"):
            self.session.use_settings(settings)

    def _pack(self) -> None:
        if path := ask_file("Save the pack", PACK_FILES, save_as=f"{self._folder.stem}.zip"):
            self.activity.run(start_pack(self._folder, path, **self.session.run_options()))


def _why_fixed(library: Path) -> str | None:
    """Say why a library's atlases cannot be changed, if so."""
    if is_pack(library):
        return "A pack cannot be changed. Unzip it, and choose that folder."
    if library.resolve().is_relative_to(cache_folder().resolve()):
        return "This library lies in the cache, which may be cleared, so it cannot be changed. Create or download one."
    return None
