"""A result's files, and how its segments lie on them, as the text of a node. It is saved with the scene."""

from __future__ import annotations

import base64
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegSlicer.nodes.geometry import Placement

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Kept:
    """`files` lie on the grid `world`. `own` is that grid in the segmentation's coordinates.

    If the scan was `deformed` by its transform, `own` is the scan's grid instead, and `world` that of a resampled copy.
    """

    files: dict[str, bytes]
    own: Grid
    world: Grid
    deformed: bool

    @classmethod
    def of(cls, files: dict[str, bytes], world: Grid, placement: Placement) -> Kept:
        if placement.transform_id is None:
            return cls(files, world, world, False)
        if placement.own_to_world is not None:
            return cls(files, placement.own, world, True)
        return cls(files, placement.own_grid(world), world, False)

    @classmethod
    def parse(cls, text: str, *, source: str) -> Kept:
        try:
            stored = json.loads(text)
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(f"'{source}' was saved by a newer MultiAtlasSeg. Update the extension.")
            files = {Path(name).name: base64.b64decode(content) for name, content in stored["files"].items()}
            return cls(files, _grid(stored["own"]), _grid(stored["world"]), bool(stored["deformed"]))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"the text of '{source}' is damaged. Delete that node.") from None

    @property
    def text(self) -> str:
        grids = {
            name: {"shape": list(map(int, grid.shape)), "index2world": grid.index2world.tolist()}
            for name, grid in (("own", self.own), ("world", self.world))
        }
        files = {name: base64.b64encode(content).decode() for name, content in self.files.items()}
        return json.dumps({"format_version": FORMAT_VERSION, **grids, "deformed": self.deformed, "files": files})

    def write(self, folder: Path) -> None:
        for name, content in self.files.items():
            (folder / name).write_bytes(content)


def _grid(stored: dict[str, Any]) -> Grid:
    return Grid(stored["shape"], np.array(stored["index2world"], float))
