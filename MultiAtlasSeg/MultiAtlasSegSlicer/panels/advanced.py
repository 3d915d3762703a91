"""The Advanced section: further inputs, and an editor for every setting that the library declares."""

from __future__ import annotations

import functools
import html

import qt
import slicer

from MultiAtlasSegLib.core.errors import MultiAtlasSegError
from MultiAtlasSegLib.core.options import Rules
from MultiAtlasSegLib.pipeline.settings import Settings, describe_settings
from MultiAtlasSegSlicer.child.kernels import has_kernels
from MultiAtlasSegSlicer.nodes.segments import segment_labels
from MultiAtlasSegSlicer.panels.dialogs import SETTINGS_FILES, ask_file
from MultiAtlasSegSlicer.panels.kernel_offer import offer_kernels
from MultiAtlasSegSlicer.panels.section import Activity, Section, show, unless
from MultiAtlasSegSlicer.panels.session import Session
from MultiAtlasSegSlicer.parameters import setting_text, setting_texts


class AdvancedSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session, "Advanced")
        self.activity = Activity(self)
        self.editors: dict[str, qt.QWidget] = {}
        self._kinds: dict[str, str] = {}
        self._segments: dict[str, str] = {}  # the entries of the lesion's list: names by segment ID
        ui = self.ui
        self.bind_node(ui.secondChannelSelector, "second_channel")
        self.bind_node(ui.maskSelector, "mask")
        self.bind_node(ui.initialLabelsSelector, "initial_labels")
        self.bind_node(ui.lesionSelector, "lesion", self._choose_lesion)
        self.on(ui.lesionSegmentBox, "currentIndexChanged(int)", self._choose_lesion_segment)
        self.bind_node(ui.roiSelector, "roi")
        self.bind_folder(ui.folderPath, "folder")
        self.bind(ui.threadsBox, "value", "valueChanged(int)", "threads")
        self.on_click(ui.kernelsButton, lambda: offer_kernels(self.activity))
        self.on_click(ui.loadButton, self._load)
        self.on_click(ui.saveButton, self._save)
        self.on_click(ui.resetButton, lambda: setattr(self.parameters, "settings", {}))
        forms: dict[str, qt.QFormLayout] = {}
        for setting in describe_settings():
            key, rules = setting.key, setting.rules
            group, _, name = key.rpartition(".")
            if group not in forms:
                box = qt.QGroupBox()
                box.title, forms[group] = _words(group), qt.QFormLayout()
                box.setLayout(forms[group])
                ui.settings.layout().addWidget(box)
            self.editors[key] = self._editor(key, setting.default, rules)
            self.editors[key].toolTip = f"<p>{html.escape(rules.help)}</p><p><code>{key}</code></p>"
            forms[group].addRow(f"{_words(name)}:", self.editors[key])

    def refresh(self) -> None:
        texts = {**self._recipe_texts(), **self.parameters.settings}
        for key, editor in self.editors.items():
            text = str(texts.get(key, ""))
            if self._kinds[key] == "switch":
                show(editor, "checked", text == setting_text(True))
            elif self._kinds[key] == "choice":
                show(editor, "currentIndex", editor.findText(text))
            else:
                show(editor, "text", text)
        self._list_lesion_segments()
        installed = has_kernels()
        self.ui.kernelsButton.text = "Installed" if installed else "Install..."
        self.enable(self.ui.kernelsButton, "They are installed." if installed else self.session.busy_fault())
        self.enable(self.ui.resetButton, unless(self.parameters.settings, "No setting differs from the recipe's."))

    def _choose_lesion(self, node: slicer.vtkMRMLNode | None) -> None:
        self.parameters.lesion_segment = ""
        self.parameters.lesion = node

    def _choose_lesion_segment(self, index: int) -> None:
        self.parameters.lesion_segment = list(self._segments)[index]

    def _list_lesion_segments(self) -> None:
        box, node, chosen = self.ui.lesionSegmentBox, self.parameters.lesion, self.parameters.lesion_segment
        box.visible = has_segments = node is not None and bool(node.IsA("vtkMRMLSegmentationNode"))
        labels = segment_labels(node) if has_segments else {}
        segments = {"": "All its segments"} | {segment_id: label.name for segment_id, label in labels.items()}
        if list(segments.items()) != list(self._segments.items()):
            self._segments = segments
            box.clear()
            for name in segments.values():
                box.addItem(name)
        show(box, "currentIndex", list(segments).index(chosen) if chosen in segments else -1)

    def _editor(self, key: str, default: object, rules: Rules) -> qt.QWidget:
        """Numbers are typed as text, so that the library reads and checks them as it does `--set`."""
        change = functools.partial(self._change, key)
        if isinstance(default, bool):
            editor, self._kinds[key] = qt.QCheckBox(), "switch"
            self.on(editor, "toggled(bool)", lambda checked: change(setting_text(checked)))
        elif rules.choices:
            editor, self._kinds[key] = qt.QComboBox(), "choice"
            for choice in rules.choices:
                editor.addItem(choice)
            self.on(editor, "currentIndexChanged(int)", lambda index: change(rules.choices[index]))
        else:
            editor, self._kinds[key] = qt.QLineEdit(), "text"
            self.on(editor, "textChanged(QString)", change)
        return editor

    def _change(self, key: str, text: str) -> None:
        changes = {**self.parameters.settings, key: text}
        if text == self._recipe_texts().get(key):
            del changes[key]
        self.parameters.settings = changes

    def _recipe_texts(self) -> dict[str, str]:
        try:
            return setting_texts(Settings.recipe(self.parameters.recipe))
        except MultiAtlasSegError:  # a scene may name a recipe of a later release; the Segment section says so
            return {}

    def _load(self) -> None:
        if path := ask_file("Load settings", SETTINGS_FILES):
            self.session.use_settings(Settings.load(path))

    def _save(self) -> None:
        settings = self.session.settings()
        if path := ask_file("Save settings", SETTINGS_FILES, save_as="settings.toml"):
            settings.save(path)


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()
