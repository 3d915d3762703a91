"""What the panel remembers. It lives in a parameter node, and so in the saved scene."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import slicer

from MultiAtlasSegLib.pipeline.settings import Settings

FORMAT_VERSION = 1

_VERSION = "format_version"


class _Stored:
    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name


class _Node(_Stored):
    """A reference to a node, or None."""

    def __get__(self, parameters: Parameters, owner: type | None = None) -> Any:
        return parameters.node.GetNodeReference(self.name)

    def __set__(self, parameters: Parameters, node: slicer.vtkMRMLNode | None) -> None:
        parameters.write(lambda: parameters.node.SetNodeReferenceID(self.name, node.GetID() if node else None))


class _Value(_Stored):
    """A value kept as JSON. What is missing or damaged reads as the default."""

    def __init__(self, default: object) -> None:
        self.default = json.dumps(default)

    def __get__(self, parameters: Parameters, owner: type | None = None) -> Any:
        default = json.loads(self.default)
        try:
            value = json.loads(parameters.node.GetParameter(self.name))
        except ValueError:
            return default
        return value if type(value) is type(default) else default

    def __set__(self, parameters: Parameters, value: object) -> None:
        parameters.write(lambda: parameters.node.SetParameter(self.name, json.dumps(value)))


class Parameters:
    """A view of a parameter node. The attributes' names are the stored format: never rename one."""

    scan = _Node()
    output = _Node()
    second_channel = _Node()
    mask = _Node()
    initial_labels = _Node()
    reference = _Node()
    comparison = _Node()
    lesion = _Node()
    roi = _Node()

    library = _Value("")
    recipe = _Value("default")
    settings = _Value({})  # key: text, for the settings that differ from the recipe's
    structures = _Value([])  # label ids; none means all
    confidence = _Value(False)
    folder = _Value("")
    threads = _Value(0)
    study_scans = _Value("")
    study_results = _Value("")
    validation = _Value("")
    longitudinal = _Value(False)
    lesion_segment = _Value("")  # a segment's ID; none means all

    def __init__(self, node: slicer.vtkMRMLScriptedModuleNode) -> None:
        self.node = node

    @property
    def fault(self) -> str | None:
        """Why the node cannot be used, if so."""
        version = self.node.GetParameter(_VERSION)
        if not version or (version.isdecimal() and int(version) <= FORMAT_VERSION):
            return None
        return (
            f"This scene was saved by a newer MultiAtlasSeg (format {version}; this one reads {FORMAT_VERSION}). "
            "Update the extension, or close the scene."
        )

    def write(self, change: Callable[[], object]) -> None:
        """Make a change as one event. A node of a newer format is left as it is."""
        if self.fault:
            return
        was_modifying = self.node.StartModify()
        self.node.SetParameter(_VERSION, str(FORMAT_VERSION))
        change()
        self.node.EndModify(was_modifying)


def setting_texts(settings: Settings) -> dict[str, str]:
    return {key: setting_text(value) for key, value in settings.values().items()}


def setting_text(value: object) -> str:
    """Return a setting's value as its editor shows it, and as `Parameters.settings` holds it."""
    if isinstance(value, tuple | list):
        return ", ".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
