"""Noticing that a result's segments were edited, without slowing the person who paints."""

from __future__ import annotations

from collections.abc import Callable

import qt
import slicer

from MultiAtlasSegSlicer.nodes.corrected import LabelState, label_state
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.nodes.segments import segments_stamp

_PAUSE_MILLISECONDS = 300
_EVENTS = ("SourceRepresentationModified", "SegmentAdded", "SegmentRemoved", "SegmentModified")


class Edits:
    """Comparing labels takes a moment, so it is done once for each change, and only while the panel is `shown`."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self.shown = True
        self._states: dict[str, tuple[object, LabelState]] = {}
        self._watched: slicer.vtkMRMLSegmentationNode | None = None
        self._observers: list[int] = []
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)  # PythonQt hides this property behind the static function of its name
        self._timer.connect("timeout()", changed)

    def watch(self, node: slicer.vtkMRMLSegmentationNode | None) -> None:
        """Call `changed` shortly after this node's segments have."""
        if node is not self._watched:
            while self._watched is not None and self._observers:
                self._watched.RemoveObserver(self._observers.pop())
            events = [getattr(slicer.vtkSegmentation, name) for name in _EVENTS]
            self._watched, self._observers = (
                node,
                [node.AddObserver(each, self._hear) for each in events] if node else [],
            )

    def state(self, result: ResultNodes) -> LabelState | None:
        """Return whether a result's segments are as measured. None while the panel is hidden, or without a record."""
        node, run = result.segmentation, result.record_node
        if not self.shown or run is None:
            return None
        stamp = segments_stamp(node), run.GetMTime(), node.GetTransformNodeID()
        if self._states.get(node.GetID(), (None,))[0] != stamp:
            self._states[node.GetID()] = stamp, label_state(result)
        return self._states[node.GetID()][1]

    def _hear(self, *_: object) -> None:
        if self.shown:
            self._timer.start(_PAUSE_MILLISECONDS)
