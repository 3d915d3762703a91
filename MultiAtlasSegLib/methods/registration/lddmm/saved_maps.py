"""The optional output confidence_maps/: the atlases' confidence maps, warped to the scan and averaged."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.io.writers import write_volume

MAPS_FOLDER = "confidence_maps"
_MARGIN_VOXELS = 5
_LONGEST_NAME = 60


class SavedMaps:
    """Collects each registration, from any thread. A map lies on a box around the scan's initial structure."""

    def __init__(self, initial_labels: LabelMap, job: Job) -> None:
        self._initial, self._job = initial_labels, job
        self._registered: dict[str, tuple[Mapping[int, Scan], Transform]] = {}

    def add(self, atlas_name: str, maps: Mapping[int, Scan], scan_to_atlas: Transform) -> None:
        self._registered[atlas_name] = maps, scan_to_atlas
        for code in maps.keys() & set(self._job.structures):
            box = bounding_box(self._initial.voxels == code, margin=_MARGIN_VOXELS)
            if box is not None:
                label = self._job.library.table.by_code(code)
                name = re.sub(r"[^A-Za-z0-9]+", "-", label.name)[:_LONGEST_NAME].strip("-")
                path = f"{MAPS_FOLDER}/{label.id}_{name}".rstrip("_") + ".nii.gz"
                self._job.log.files[path] = partial(self._write, code, self._initial.grid.cropped(box))

    def _write(self, code: int, grid: Grid, path: Path) -> None:
        warped = [
            warp_scan(maps[code], grid, scan_to_atlas, backend=self._job.backend, extend=True).voxels
            for _, (maps, scan_to_atlas) in sorted(self._registered.items())
            if code in maps
        ]
        write_volume(Scan(np.mean(warped, axis=0).clip(0, 1), grid), path)
