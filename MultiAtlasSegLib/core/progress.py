"""One object that carries progress, messages and cancellation, to a terminal, to Slicer or to a cluster."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from MultiAtlasSegLib.core.errors import Cancelled

Item = TypeVar("Item")


@dataclass(frozen=True)
class Event:
    """`progress`: `text` is the stage's name. `note` and `warning`: it is a sentence. `fraction` is of the whole."""

    kind: Literal["progress", "note", "warning"]
    text: str
    fraction: float


class _Shared:
    def __init__(self) -> None:
        self.cancelled = threading.Event()
        self.lock = threading.RLock()
        self.fraction = 0.0


class Progress:
    """Reports progress and messages, and raises `Cancelled` in the work once `cancel` was called.

    Args:
        listener: Called with each `Event`, from any thread but one at a time.
    """

    def __init__(self, listener: Callable[[Event], None] | None = None) -> None:
        self._listeners: tuple[Callable[[Event], None], ...] = (listener,) if listener else ()
        self._shared = _Shared()
        self._start, self._width = 0.0, 1.0
        self._stage = ""

    def cancel(self) -> None:
        """Ask the work to stop. Safe from any thread, and from a signal handler."""
        self._shared.cancelled.set()

    @property
    def cancelled(self) -> bool:
        return self._shared.cancelled.is_set()

    def check(self) -> None:
        """Raise `Cancelled` if the user asked to stop. Long loops call this at least once a second."""
        if self.cancelled:
            raise Cancelled("cancelled")

    def update(self, fraction: float) -> None:
        """Report how much of this part is done, from 0 to 1. The whole never moves backwards."""
        self.check()
        with self._shared.lock:
            reached = self._start + self._width * min(max(fraction, 0.0), 1.0)
            self._shared.fraction = max(self._shared.fraction, reached)
            self._send("progress", self._stage)

    def note(self, text: str) -> None:
        """Tell the user something that needs no action."""
        self._send("note", text)

    def warn(self, text: str) -> None:
        """Tell the user something that may make the result wrong."""
        self._send("warning", text)

    def part(self, start: float, stop: float, stage: str | None = None) -> Progress:
        """Return the progress of the step that runs from `start` to `stop` of this one. A `stage` is announced."""
        part = copy.copy(self)
        part._start, part._width = self._start + self._width * start, self._width * (stop - start)
        if stage is not None:
            part._stage = stage
            part.update(0)
        return part

    def each(self, items: Sequence[Item]) -> Iterator[Item]:
        """Yield the items, and report after each."""
        self.check()
        for done, item in enumerate(items, start=1):
            yield item
            self.update(done / len(items))

    def silent(self) -> Progress:
        """Return a progress that reports nothing and is cancelled with this one."""
        silent = self.part(0, 0)
        silent._listeners = ()
        return silent

    def also(self, listener: Callable[[Event], None]) -> Progress:
        """Return this progress with one more listener."""
        wider = copy.copy(self)
        wider._listeners = (*self._listeners, listener)
        return wider

    def _send(self, kind: Literal["progress", "note", "warning"], text: str) -> None:
        with self._shared.lock:
            for listener in self._listeners:
                listener(Event(kind, text, self._shared.fraction))


class InnerProgress(Progress):
    """The progress of a run within a run: it moves the outer one and is cancelled with it, but says nothing."""

    def __init__(self, outer: Progress) -> None:
        super().__init__(lambda event: outer.update(event.fraction))
        self._outer = outer

    @property
    def cancelled(self) -> bool:
        return self._outer.cancelled or super().cancelled
