"""How a method declares its settings, so that files, `--set`, the docs and Slicer's panel all learn of them.

A section is a frozen dataclass whose every field is made by `option`. A value is a bool, an int, a float, a string,
or a non-empty tuple of ints or of floats; the default's type is the setting's type.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

Value = TypeVar("Value", bool, int, float, str, tuple[int, ...], tuple[float, ...])


@dataclass(frozen=True)
class Rules:
    """What a setting means and may be. Limits are inclusive, and hold for each member of a tuple."""

    help: str
    choices: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None


def option(
    default: Value,
    help: str,
    *,
    choices: tuple[str, ...] = (),
    minimum: float | None = None,
    maximum: float | None = None,
) -> Value:
    """Declare one field of a settings section."""
    return field(default=default, metadata={"rules": Rules(help, choices, minimum, maximum)})
