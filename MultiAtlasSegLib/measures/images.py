"""The images of `--measure NAME=IMAGE`: their names, and the checks before their statistics are believed."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.placement import placed_like
from MultiAtlasSegLib.io.volumes import read_stored_image
from MultiAtlasSegLib.measures.statistics import RegionStatistics, region_statistics

ROLE_PREFIX = "measure_"  # before an image's name, among run.json's `inputs`
_NAME = re.compile(r"\w[\w .+*-]{0,63}")


def check_measure_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise SettingsError(f"{name[:80]!r} cannot name an image to measure. Use a short word, such as FA or T1map.")
    return name


def read_values(path: StrPath, *, progress: Progress | None = None) -> Scan:
    """Read a map of some quantity as it is stored. Unlike a scan, it may be constant, and it keeps its NaNs."""
    image = read_stored_image(Path(path), progress=progress)
    if image.fields:
        raise InputError(f"{path} is a segmentation, not an image of values. Give the image to measure.")
    with np.errstate(over="ignore"):
        return Scan(image.voxels, image.grid)


@dataclass(frozen=True)
class MeasuredImage:
    """An image to measure, in the scan's world. `source` is what messages call it."""

    name: str
    source: str
    image: Scan

    @classmethod
    def read(cls, name: str, given: StrPath | Scan, grid: Grid, progress: Progress) -> MeasuredImage:
        """Read an image, and refuse one that misses the scan's `grid`."""
        image = given if isinstance(given, Scan) else read_values(given, progress=progress)
        measured = cls(
            check_measure_name(name), "the image" if isinstance(given, Scan) else str(given), placed_like(image, grid)
        )
        if grid.box_around(measured.image.grid.corners, margin_mm=image.grid.spacing_mm.max() / 2) is None:
            raise measured._apart("the scan")
        return measured

    def statistics(self, labels: LabelMap, table: LabelTable, progress: Progress) -> list[RegionStatistics]:
        """Return its statistics in each structure. It is refused if it covers none, and warned of if only a part."""
        rows = region_statistics(self.name, self.image, labels, table)
        inside, outside = sum(row.count + row.nan_count for row in rows), sum(row.outside_count for row in rows)
        if outside and not inside:
            raise self._apart("any labelled structure")
        if outside:
            cut = sum(row.outside_count > 0 for row in rows)
            progress.warn(
                f"the image {self.name} does not cover all of {cut} of the {len(rows)} structures. Their statistics "
                "are of the part inside it: see outside_count in statistics.csv."
            )
        if inside and not any(row.count for row in rows):
            progress.warn(f"the image {self.name} is NaN in every structure, so it has no statistics.")
        return rows

    def _apart(self, what: str) -> InputError:
        return InputError(
            f"{self.source}, to be measured as {self.name}, does not overlap {what}. Images are matched by world "
            "position: register it to the scan first."
        )
