"""Which kernels run, and on how many threads."""

from __future__ import annotations

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar, cast

from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.core.progress import Progress

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

BACKEND_NAMES = ("auto", "numba", "numpy")
_POLL_SECONDS = 0.2  # an untimed wait cannot be interrupted on Windows


@dataclass(frozen=True)
class Backend:
    """Kernels are single-threaded and release the GIL. Parallel work is split the same way whatever `threads` is."""

    name: Literal["numba", "numpy"] = "numpy"
    threads: int = 1

    @classmethod
    def choose(cls, name: str = "auto", threads: int | None = None) -> Backend:
        """Resolve a user's choice. `auto` takes numba where it imports; no thread count means every usable core."""
        if name not in BACKEND_NAMES:
            raise SettingsError(f"unknown backend '{name}'. {nearest_names(name, BACKEND_NAMES)}")
        if threads is not None and threads < 1:
            raise SettingsError(f"the number of threads must be 1 or more; received {threads}.")
        threads = threads or usable_cores()
        if name == "numpy":
            return cls("numpy", threads)
        try:
            importlib.import_module("numba")
        except (ImportError, OSError) as error:
            if name == "numba":
                raise SettingsError(f"numba cannot be imported ({error}). Install it, or use backend numpy.") from error
            return cls("numpy", threads)
        return cls("numba", threads)

    def kernel(self, reference: Kernel) -> Kernel:
        """Return this backend's twin of a function from `kernels.reference`."""
        if self.name == "numpy":
            return reference
        return cast(Kernel, _compiled_twin(reference))

    def announcing_compilation(self, progress: Progress) -> AbstractContextManager[None]:
        """Return a block within which the user is told if kernels have to be compiled."""
        if self.name == "numpy":
            return nullcontext()
        from MultiAtlasSegLib.kernels.compiled.first_use import announcing_compilation

        return announcing_compilation(progress)

    @property
    def serial(self) -> Backend:
        """This backend on one thread, for the work inside a `map`."""
        return replace(self, threads=1)

    def map(
        self, work: Callable[[Item], Outcome], items: Sequence[Item], progress: Progress | None = None
    ) -> list[Outcome]:
        """Apply `work` to the items, side by side, and return the outcomes in the items' order."""
        progress = progress or Progress()
        if self.threads == 1 or len(items) < 2:
            return [work(item) for item in progress.each(items)]
        pool = ThreadPoolExecutor(self.threads)
        try:
            futures = [pool.submit(work, item) for item in items]
            pending = set(futures)
            while pending:
                done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
                for future in done:
                    future.result()
                progress.update(1 - len(pending) / len(items))
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def _compiled_twin(reference: Callable[..., Any]) -> object:
    module = importlib.import_module(reference.__module__.replace(".reference.", ".compiled."))
    return getattr(module, reference.__name__)


def usable_cores() -> int:
    """Return the number of cores that this process may use, which a cluster's scheduler may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
