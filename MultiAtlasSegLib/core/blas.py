"""Keeping BLAS to one thread while the library works.

The library runs its own threads. Those of BLAS would spin beside them, and on a busy machine make small products many
times slower. The command line sets the variables before NumPy loads; in a notebook it is too late for that.
"""

import contextlib
import ctypes
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg._fblas")
_NAMES = (
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("scipy_", "")
        for suffix in ("64_", "")
    ),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
)


class _Limit:
    """The first call to enter sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._calls and THREAD_VARIABLES[0] not in os.environ:
                for get_threads, set_threads in thread_controls():
                    self._undo.callback(set_threads, get_threads())
                    set_threads(1)
                for variable in set(THREAD_VARIABLES) - set(os.environ):  # for worker processes
                    self._undo.callback(os.environ.pop, variable, None)
                    os.environ[variable] = "1"
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._undo.close()


one_blas_thread = _Limit()


@functools.cache
def thread_controls() -> list[tuple[Callable[[], int], Callable[[int], object]]]:
    """Return the functions that get and set the threads of NumPy's BLAS and of SciPy's, where they have any."""
    controls: list[tuple[Callable[[], int], Callable[[int], object]]] = []
    for name in _LINKED_MODULES:
        with contextlib.suppress(ImportError, OSError):
            module = Path(importlib.import_module(name).__file__ or "")
            # Windows does not look for a function in the libraries that a module links to.
            for path in (module, *module.parents[2].glob(f"{name.partition('.')[0]}.libs/*openblas*.dll")):
                library = ctypes.CDLL(str(path))
                controls += [(library[get], library[put]) for get, put in _NAMES if hasattr(library, get)][:1]
    return controls
