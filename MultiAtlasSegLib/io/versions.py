"""JSON files, and the version that every stored format carries."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.limits import MAX_JSON_BYTES
from MultiAtlasSegLib.io.text import read_text, write_text


def check_format_version(found: object, *, newest: int, source: StrPath) -> int:
    """Return a stored `format_version`, or refuse one that is missing, malformed or newer than `newest`."""
    if isinstance(found, str) and found.isdecimal() and len(found) < 10:
        found = int(found)
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(
            f"{source} has no valid format_version: expected 1 to {newest}, found {found!r:.40}. "
            "Check that it is the right file."
        )
    if found > newest:
        raise InputError(
            f"{source} has format version {found}, but this MultiAtlasSeg reads only up to version {newest}. "
            "Update MultiAtlasSeg."
        )
    return found


def write_json(path: StrPath, content: Mapping[str, Any]) -> None:
    """Write strict JSON atomically. NumPy values and paths become plain ones; NaN and infinity become null."""
    write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def read_json(path: StrPath, *, newest: int | None = None) -> dict[str, Any]:
    """Read a JSON object. With `newest`, its `format_version` is checked."""
    try:
        content = json.loads(read_text(path, max_bytes=MAX_JSON_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Restore the file, or make it again.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no JSON object. Check that it is the right file.")
    if newest is not None:
        check_format_version(content.get("format_version"), newest=newest, source=path)
    return content


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
