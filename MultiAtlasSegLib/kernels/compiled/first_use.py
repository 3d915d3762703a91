"""Telling the user why a first run pauses."""

import time
from contextlib import AbstractContextManager

from numba.core import event

from MultiAtlasSegLib.core.progress import Progress

_SECONDS_BETWEEN_NOTES = 4


class _Announcer(event.Listener):
    """Numba compiles one kernel at a time, with its helpers nested in it."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._depth, self._done, self._said_at = progress, 0, 0, 0.0

    def on_start(self, _: object) -> None:
        if not self._depth and not self._done:
            self._say("Compiling the fast kernels as they are needed. This happens once, and takes 10 to 30 seconds.")
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._done += 1
            if time.monotonic() - self._said_at >= _SECONDS_BETWEEN_NOTES:
                self._say(f"Kernels compiled so far: {self._done}.")

    def _say(self, text: str) -> None:
        self._said_at = time.monotonic()
        self._progress.note(text)


def announcing_compilation(progress: Progress) -> AbstractContextManager[None]:
    """Within this block, note when kernels are compiled and not loaded from numba's cache, and how many so far."""
    listening: AbstractContextManager[None] = event.install_listener("numba:compile", _Announcer(progress))
    return listening
