"""How today's interface differs from a recorded one in ways that a caller would notice. Additions are no breaks."""

import json
import math

from support.releases.interface import REQUIRED


def breaks(then, now, path=""):
    """Return a sentence for each recorded item that went or changed, and for each new one that a caller must give."""
    if isinstance(then, dict) and isinstance(now, dict):
        found = [f"{path}{key} is new, and required" for key in now if key not in then and _is_required(now[key])]
        for key, item in then.items():
            if key not in now:
                found.append(f"{path}{key} is gone")
            elif isinstance(item, dict) or not _STILL_HOLDS.get(key, _never)(item, now[key]):
                found += breaks(item, now[key], f"{path}{key}: ")
        return found
    return [] if json.dumps(then) == json.dumps(now) else [f"{path}was {then!r}, is {now!r}"]


def _is_required(item):
    return isinstance(item, dict) and (item.get("required") is True or item.get("default") == REQUIRED)


def _never(then, now):
    return False


def _includes(then, now):
    return now is None or (then is not None and set(then) <= set(now))


def _counts_include(then, now):
    return now[0] <= then[0] and (now[1] is None or now[1] >= (math.inf if then[1] is None else then[1]))


# The changes that leave every caller working, by the name of the property.
_STILL_HOLDS = {
    "required": lambda then, now: now is False,
    "repeats": lambda then, now: now is True,
    "count": lambda then, now: isinstance(then, list) and _counts_include(then, now),
    "choices": _includes,
    "bases": _includes,
    "place": lambda then, now: then is None,
    "default": lambda then, now: then == REQUIRED,
    "columns": lambda then, now: now[: len(then)] == then,
}
