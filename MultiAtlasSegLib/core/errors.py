"""The errors that the library raises on purpose, and how messages list names."""

import difflib
from collections.abc import Iterable


class MultiAtlasSegError(Exception):
    """Base of the library's errors. The message is written for the user."""


class InputError(MultiAtlasSegError):
    """An input is refused. The message names the file, the cause and what to do."""


class SettingsError(InputError):
    """A setting, recipe or structure is unknown or out of range."""


class OutputError(MultiAtlasSegError):
    """An output cannot be written. What was there before is left whole."""


class Cancelled(MultiAtlasSegError):
    """The user stopped the work."""


def first_names(names: Iterable[str], *, count: int = 8) -> str:
    """Return the first `count` names, and how many more there are."""
    names = list(names)
    return ", ".join(names[:count]) + (f" and {len(names) - count} more" if len(names) > count else "")


def nearest_names(name: str, valid: Iterable[str], *, count: int = 4) -> str:
    """Return a sentence that offers the valid names nearest to a mistyped one."""
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    if len(by_folded) <= 2 * count:
        return "Valid: " + ", ".join(by_folded.values()) + "."
    folded = name.casefold()
    containing = [candidate for candidate in by_folded if folded in candidate]
    similar = difflib.get_close_matches(folded, by_folded, n=count, cutoff=0.0)
    return "Nearest: " + ", ".join(by_folded[key] for key in list(dict.fromkeys(containing + similar))[:count]) + "."
