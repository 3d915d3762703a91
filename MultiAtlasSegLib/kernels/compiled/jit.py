"""The one set of compiler options that every compiled kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered arithmetic lets loops vectorise. It is fixed at compile time, so results stay repeatable.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
}


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk where some cache folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile a small helper into the kernels that call it. Keep it in their file: the cache watches only that."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))
