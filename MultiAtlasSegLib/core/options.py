"""How a step or method declares its settings, so that files, `--set`, the docs and Slicer's panel all learn of them.

A value is a bool, an int, a float, a string, or a non-empty tuple of ints or of floats; the default's type is the
setting's type.
"""

from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

Value = TypeVar("Value", bool, int, float, str, tuple[int, ...], tuple[float, ...])


@dataclass(frozen=True)
class Options:
    """A frozen dataclass whose every field is made by `option`. The field `name` is the setting `section.name`."""

    section: ClassVar[str] = ""

    def named_files(self) -> dict[str, tuple[str, object]]:
        """Return, by the key of each setting that names a file or folder, its absolute path and its content's hash."""
        return {}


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


def iterations_option(*default: int, maximum: int = 1000) -> tuple[int, ...]:
    """Declare the iterations of a coarse-to-fine method."""
    help = "Iterations per level, coarse to fine. The last is at full resolution."
    return option(default, help, minimum=0, maximum=maximum)
