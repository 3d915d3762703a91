"""How long work will still take, from how fast it has lately moved."""

from __future__ import annotations

import bisect
import time
from collections.abc import Callable


class TimeLeft:
    """Extrapolates from the latter half of the time so far.

    The first half holds what happens once: starting, compiling, and skipping what an earlier run finished.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._start = clock, clock()
        self._times, self._fractions = [0.0], [0.0]

    @property
    def elapsed_seconds(self) -> float:
        return self._clock() - self._start

    def add(self, fraction: float) -> None:
        """Record how much of the work is done by now, from 0 to 1."""
        self._times.append(self.elapsed_seconds)
        self._fractions.append(fraction)

    @property
    def seconds(self) -> float | None:
        """None while the work has not moved."""
        now = self.elapsed_seconds
        middle = bisect.bisect_right(self._times, now / 2) - 1
        moved = self._fractions[-1] - self._fractions[middle]
        return (1 - self._fractions[-1]) * (now - self._times[middle]) / moved if moved > 0 else None


def duration(seconds: float) -> str:
    """Return an estimate in words, no finer than it deserves."""
    if seconds < 55:
        return f"about {max(5, 5 * round(seconds / 5))} seconds"
    if seconds < 90:
        return "about a minute"
    if seconds < 100 * 60:
        return f"about {round(seconds / 60)} minutes"
    return f"about {round(seconds / 1800) / 2:g} hours"
