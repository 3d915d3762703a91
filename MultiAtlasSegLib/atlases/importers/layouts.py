"""The layouts that can be imported, and which of them a folder has."""

from __future__ import annotations

import contextlib
import shlex
from pathlib import Path
from typing import Protocol

from MultiAtlasSegLib.atlases.importers import ashs, bids, decathlon, freesurfer, maget, own, pairs
from MultiAtlasSegLib.atlases.importers.source import Choices, Source
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress


class Layout(Protocol):
    """A module that knows one layout. Neither function reads a voxel."""

    DESCRIPTION: str

    def matches(self, source: Path) -> bool: ...

    def read(self, source: Path, choices: Choices, progress: Progress) -> Source: ...


# The first that matches counts, so those with the most telling files come first.
LAYOUTS: dict[str, Layout] = {
    "ashs": ashs,
    "decathlon": decathlon,
    "maget": maget,
    "bids": bids,
    "freesurfer": freesurfer,
    "library": own,
    "pairs": pairs,
}


def detect_layout(source: Path) -> str | None:
    return next((name for name, layout in LAYOUTS.items() if layout.matches(source)), None)


def refuse_other_layout(source: Path) -> None:
    """Raise an error that names `atlases import`, if what was given as a library is in another tool's layout."""
    name = None
    with contextlib.suppress(InputError, OSError):
        name = detect_layout(source)
    if name is not None and LAYOUTS[name] is not own:
        raise InputError(
            f"{source} is not a library: it looks like {LAYOUTS[name].DESCRIPTION}. Make a library of it with: "
            f"multiatlasseg atlases import {shlex.quote(str(source))} my_atlases"
        )
