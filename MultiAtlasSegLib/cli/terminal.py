"""Running a command for a person: a progress bar and messages on standard error, and Ctrl-C."""

import contextlib
import io
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import TextIO

from MultiAtlasSegLib.cli.exits import CANCELLED, DONE, Work, attempt
from MultiAtlasSegLib.core.progress import Event, Progress

_BAR_CELLS = 24
_COUNTDOWN = re.compile(r" \d+:\d\d$")  # a log gets its first line, not one a second


class Display:
    """Draws a bar on a terminal; in a log, it writes one line per stage. When quiet, it shows warnings alone."""

    def __init__(self, stream: TextIO, *, quiet: bool) -> None:
        self._stream, self._quiet = stream, quiet
        self._start = time.monotonic()
        self._stage, self._bar = "", ""

    def __call__(self, event: Event) -> None:
        if event.kind == "warning":
            self.say(f"warning: {event.text}")
        elif self._quiet:
            return
        elif event.kind == "note":
            self.say(event.text)
        elif self._stream.isatty():
            cells = "#" * round(_BAR_CELLS * event.fraction)
            bar = f"[{cells:<{_BAR_CELLS}}] {event.fraction:4.0%} {time.monotonic() - self._start:3.0f} s  {event.text}"
            self._draw(bar[: shutil.get_terminal_size().columns - 1])
        elif event.text and (stage := _COUNTDOWN.sub("", event.text)) != self._stage:
            self._stage = stage
            self.say(f"[{event.fraction:4.0%}] {event.text}")

    def say(self, line: str) -> None:
        self.clear()
        print(line, file=self._stream, flush=True)

    def clear(self) -> None:
        self._draw("")

    def _draw(self, bar: str) -> None:
        if bar != self._bar:
            print("\r" + bar.ljust(len(self._bar)), end="" if bar else "\r", file=self._stream, flush=True)
            self._bar = bar


class _BelowBar(io.TextIOBase):
    """Standard output that first wipes the bar."""

    def __init__(self, stream: TextIO, display: Display) -> None:
        self._stream, self._display = stream, display

    def write(self, text: str) -> int:
        self._display.clear()
        return self._stream.write(text)

    def flush(self) -> None:
        self._stream.flush()

    def isatty(self) -> bool:
        return self._stream.isatty()


def run_in_terminal(work: Work, *, quiet: bool) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may hold what the console's code page lacks
    display = Display(sys.stderr, quiet=quiet)
    progress = Progress(display)
    try:
        with _cancelling_on_signals(progress), contextlib.redirect_stdout(_BelowBar(sys.stdout, display)):  # type: ignore[type-var]
            code, message = attempt(work, progress)
            sys.stdout.flush()
    except BrokenPipeError:  # as in `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    finally:
        display.clear()
    if message is not None:
        display.say(f"error: {message}")
    elif code == CANCELLED:
        display.say("cancelled")
    return code


@contextlib.contextmanager
def _cancelling_on_signals(progress: Progress) -> Iterator[None]:
    """Let Ctrl-C, or a scheduler's SIGTERM, stop the work at its next check. At a prompt or twice: at once."""

    def cancel(number: int, frame: FrameType | None) -> None:
        again = progress.cancelled
        progress.cancel()
        if again or (frame is not None and "input" in frame.f_code.co_names):
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, cancel) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
