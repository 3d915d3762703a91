"""The one set of compiler options that every compiled kernel uses.

There is no `fastmath`. It lets the compiler round differently in a kernel that it has just compiled and in the same
kernel loaded from the cache. Where sums have to be reordered for speed, `vectors` spells out the order.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHARED_CODE = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in ("jit.py", "vectors.py")))


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where some cache folder is writable."""
    return _cached(function, _OPTIONS)


def loop(function: Function) -> Function:
    """As `kernel`, for a function whose caller allocates all its arrays. That compiles several times as fast."""
    compiled = _cached(function, {**_OPTIONS, "_nrt": False})
    _load_without_compiler(getattr(compiled, "_cache", None))
    return compiled


def inline(function: Function) -> Function:
    """Compile a small helper into the kernels that call it. Keep it in their file: the cache watches only that."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def part(function: Function) -> Function:
    """As `inline`, for a large function that a kernel calls in one place: it is not compiled on its own first."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def _cached(function: Function, options: dict[str, Any]) -> Function:
    function.__qualname__ += f"_{_SHARED_CODE:08x}"  # names the cache's file, which so follows the shared code too
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def _load_without_compiler(cache: Any) -> None:
    """Before it loads a kernel, numba imports all that it can compile, and SciPy's BLAS. A `loop` needs none of it."""
    if not (hasattr(cache, "_load_overload") and hasattr(cache, "_guard_against_spurious_io_errors")):
        return

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
