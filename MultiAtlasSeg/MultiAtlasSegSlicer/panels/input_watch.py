"""Noticing that an input became usable. A volume enters the scene before it is read, and a ROI before it is drawn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import slicer


class InputWatch:
    """Calls `changed` when a node's `fault` does, and so not at each step of a drag."""

    def __init__(self, fault: Callable[[Any], str | None], changed: Callable[[], None]) -> None:
        self._fault, self._changed = fault, changed
        self._node: slicer.vtkMRMLNode | None = None
        self._observer = 0
        self._last: str | None = None

    def watch(self, node: slicer.vtkMRMLNode | None) -> None:
        if node is not self._node:
            if self._node is not None:
                self._node.RemoveObserver(self._observer)
            self._node, self._observer = node, node.AddObserver("AnyEvent", self._hear) if node else 0
        self._last = self._fault(node) if node else None

    def _hear(self, *_: object) -> None:
        if self._node is not None and self._fault(self._node) != self._last:
            self._changed()
