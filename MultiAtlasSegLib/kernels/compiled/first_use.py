"""Telling the user why a first run pauses."""

from contextlib import AbstractContextManager

from numba.core import event

from MultiAtlasSegLib.core.progress import Progress


class _Announcer(event.Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress, self._said = progress, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._progress.note("Compiling the fast kernels. This happens once, and adds up to a minute.")

    def on_end(self, _: object) -> None:
        pass


def announcing_compilation(progress: Progress) -> AbstractContextManager[None]:
    """Within this block, note the first kernel that is compiled and not loaded from numba's cache."""
    listening: AbstractContextManager[None] = event.install_listener("numba:compile", _Announcer(progress))
    return listening
