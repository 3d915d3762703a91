"""Running a command for another program, such as Slicer.

Each line on standard output is JSON: `event` (progress, note, warning, output or error), `text` and `fraction`.
The work is cancelled when standard input closes, which also happens when the other program dies.
"""

import contextlib
import io
import json
import os
import sys
import threading
from collections.abc import Callable
from typing import TextIO

from MultiAtlasSegLib.cli.exits import CANCELLED, Work, attempt
from MultiAtlasSegLib.core.progress import Progress

_GRACE_SECONDS = 1.0  # then the process ends, even inside a long native call


class _Lines(io.TextIOBase):
    """Sends events, and turns what the command prints into `output` events."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._pending = stream, ""
        self._lock = threading.Lock()
        self._fraction = 0.0

    def send(self, event: str, text: str, fraction: float | None = None) -> None:
        with self._lock, contextlib.suppress(OSError):  # a reader that has gone has also closed standard input
            self._fraction = self._fraction if fraction is None else round(fraction, 4)
            print(json.dumps({"event": event, "text": text, "fraction": self._fraction}), file=self._stream, flush=True)

    def write(self, text: str) -> int:
        *lines, self._pending = (self._pending + text).split("\n")
        for line in lines:
            self.send("output", line)
        return len(text)


def run_as_worker(work: Work, *, on_cancel: Callable[[], None] | None = None) -> int:
    """Run `work`, and return its exit code. `on_cancel` runs once the work has stopped or has run out of time to."""
    lines = _Lines(sys.stdout)
    progress = Progress(lambda event: lines.send(event.kind, event.text, event.fraction))
    finished, leaving = threading.Event(), threading.Lock()
    # On Windows, a thread that blocks on descriptor 0 itself stalls DLL loading and child processes.
    lifeline, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def watch() -> None:
        with contextlib.suppress(OSError):
            while os.read(lifeline, 4096):
                pass
        progress.cancel()
        if not finished.wait(_GRACE_SECONDS):
            with leaving:
                try:
                    if on_cancel is not None:
                        on_cancel()
                finally:
                    os._exit(CANCELLED)

    threading.Thread(target=watch, daemon=True).start()
    try:
        with contextlib.redirect_stdout(lines):  # type: ignore[type-var]
            code, message = attempt(work, progress)
    finally:
        finished.set()
    if message is not None:
        lines.send("error", message)
    if progress.cancelled and on_cancel is not None:
        with leaving:
            on_cancel()
    return code
