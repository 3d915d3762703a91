"""One setting's value: read from text or TOML, checked against its rules, and written back."""

import json
import math
import numbers
import re
from dataclasses import dataclass

from MultiAtlasSegLib.core.errors import SettingsError, nearest_names
from MultiAtlasSegLib.core.options import Rules

Value = bool | int | float | str | tuple[int, ...] | tuple[float, ...]

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_LONGEST_LIST = 8


@dataclass(frozen=True)
class Setting:
    """A key such as `fusion.method`. The default's type is the setting's type."""

    key: str
    default: Value
    rules: Rules

    def parse(self, given: object) -> Value:
        """Return a value of the setting's type, from one of that type or from text. Refuse any other."""
        if isinstance(self.default, bool):
            if str(given).strip().lower() not in _TRUTH:
                raise self._refusal(given, "true or false")
            return _TRUTH[str(given).strip().lower()]
        if isinstance(self.default, str):
            return self._text(given)
        if isinstance(self.default, tuple):
            parts = re.split(r"\s*[,x\s]\s*", given.strip("[]() ")) if isinstance(given, str) else given
            parts = parts if isinstance(parts, list | tuple) else [parts]
            if not 1 <= len(parts) <= _LONGEST_LIST:
                raise self._refusal(given, f"a list of 1 to {_LONGEST_LIST} numbers")
            return tuple(self._number(part, whole=isinstance(self.default[0], int)) for part in parts)
        return self._number(given, whole=isinstance(self.default, int))

    def _text(self, given: object) -> str:
        if not self.rules.choices:
            if not isinstance(given, str) and not hasattr(given, "__fspath__"):
                raise self._refusal(given, "text in quotes")
            return str(given)
        choice = str(given).strip().strip("\"'").lower().replace("_", "-")
        if choice not in self.rules.choices:
            raise SettingsError(f"{self.key} cannot be '{given}'. {nearest_names(choice, self.rules.choices)}")
        return choice

    def _number(self, given: object, *, whole: bool) -> float:
        kind = "a whole number" if whole else "a number, with a point before any decimals"
        if isinstance(given, bool) or not isinstance(given, str | numbers.Real):
            raise self._refusal(given, kind)
        try:
            number = float(given)
        except (ValueError, OverflowError):
            raise self._refusal(given, kind) from None
        if not math.isfinite(number) or (whole and not number.is_integer()):
            raise self._refusal(given, kind)
        low, high = self.rules.minimum, self.rules.maximum
        if (low is not None and number < low) or (high is not None and number > high):
            limits = [
                f"{word} {limit:g}" for word, limit in (("at least", low), ("at most", high)) if limit is not None
            ]
            raise self._refusal(given, " and ".join(limits))
        return int(number) if whole else number

    def _refusal(self, given: object, expected: str) -> SettingsError:
        return SettingsError(f"{self.key} must be {expected}; received {given!r:.80}.")


def toml_literal(value: Value) -> str:
    """Return a value as TOML, which writes these types as JSON does, but for the delete character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
