"""The Advanced section: further inputs, and an editor for every setting that the library declares."""

from __future__ import annotations

import functools
import html

import qt

from MultiAtlasSegLib.core.errors import MultiAtlasSegError
from MultiAtlasSegLib.core.options import Rules
from MultiAtlasSegLib.pipeline.settings import Settings, describe_settings
from MultiAtlasSegSlicer.child.kernels import has_kernels
from MultiAtlasSegSlicer.panels.dialogs import ask_file
from MultiAtlasSegSlicer.panels.kernel_offer import offer_kernels
from MultiAtlasSegSlicer.panels.section import Activity, Section, show, unless
from MultiAtlasSegSlicer.panels.session import Session

_SETTINGS_FILES = "Settings (*.toml)"


class AdvancedSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session, "Advanced")
        self.activity = Activity(self)
        self.editors: dict[str, qt.QWidget] = {}
        self._kinds: dict[str, str] = {}
        ui = self.ui
        self.bind_node(ui.secondChannelSelector, "second_channel")
        self.bind_node(ui.maskSelector, "mask")
        self.bind_node(ui.initialLabelsSelector, "initial_labels")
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
                show(editor, "checked", text == _text(True))
            elif self._kinds[key] == "choice":
                show(editor, "currentIndex", editor.findText(text))
            else:
                show(editor, "text", text)
        installed = has_kernels()
        self.ui.kernelsButton.text = "Installed" if installed else "Install..."
        self.enable(self.ui.kernelsButton, "They are installed." if installed else self.session.busy_fault())
        self.enable(self.ui.resetButton, unless(self.parameters.settings, "No setting differs from the recipe's."))

    def _editor(self, key: str, default: object, rules: Rules) -> qt.QWidget:
        """Numbers are typed as text, so that the library reads and checks them as it does `--set`."""
        change = functools.partial(self._change, key)
        if isinstance(default, bool):
            editor, self._kinds[key] = qt.QCheckBox(), "switch"
            self.on(editor, "toggled(bool)", lambda checked: change(_text(checked)))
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
            return _texts(Settings.recipe(self.parameters.recipe))
        except MultiAtlasSegError:  # a scene may name a recipe of a later release; the Segment section says so
            return {}

    def _load(self) -> None:
        if path := ask_file("Load settings", _SETTINGS_FILES):
            settings = Settings.load(path)
            self.parameters.recipe = settings.recipe_name
            own = self._recipe_texts()
            self.parameters.settings = {key: text for key, text in _texts(settings).items() if text != own[key]}

    def _save(self) -> None:
        settings = self.session.settings()
        if path := ask_file("Save settings", _SETTINGS_FILES, save_as="settings.toml"):
            settings.save(path)


def _texts(settings: Settings) -> dict[str, str]:
    return {key: _text(value) for key, value in settings.values().items()}


def _text(value: object) -> str:
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize()
