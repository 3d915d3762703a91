"""The seeded cases of the quality benchmark: good and spoilt scans for each library, in two halves.

The halves share no scan to be labelled. The check's constants were chosen on `tuning`; `reported` gives the figures.
"""

from __future__ import annotations

import functools
import itertools
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from Benchmarks.data import HIPPOCAMPUS, MICCAI, data_folder, library_path, scan_ids, scan_path, truth
from Benchmarks.spoilers import SPOILERS, Specimen
from MultiAtlasSegLib import AtlasLibrary, read_scan
from MultiAtlasSegLib.atlases.importers.importing import import_library
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan

LIBRARIES = (MICCAI, HIPPOCAMPUS, "heart", "fetal", "mouse", "ashs")
HALVES = ("tuning", "reported")
GOOD, WRONG_ORGAN, WRONG_LIBRARY = "good", "wrong organ", "wrong library"

_WITH_TEST_SCANS = (MICCAI, HIPPOCAMPUS)  # the others are scored leave-one-out
_BRIGHT_FLUID = ("fetal", "mouse", "ashs")
# Whose scans are given to each library: one of another organ at this one's size, and one of a library near it.
_STRANGERS = {
    MICCAI: ("heart", "fetal"),
    HIPPOCAMPUS: ("heart", "mouse"),
    "heart": ("fetal", "ashs"),
    "fetal": ("heart", MICCAI),
    "mouse": ("heart", "fetal"),
    "ashs": ("heart", HIPPOCAMPUS),
}


@dataclass(frozen=True)
class Case:
    """One scan of a library's, with one fault or none. `number` tells apart the draws of one fault."""

    library: str
    scan: str
    fault: str = GOOD
    number: int = 0

    def __str__(self) -> str:
        return f"{self.library} {self.scan} {self.fault} {self.number}"

    def specimen(self) -> Specimen:
        own = _specimen(self.library, self.scan)
        rng = np.random.default_rng(zlib.crc32(str(self).encode()))
        if self.fault in SPOILERS:
            return SPOILERS[self.fault](own, rng)
        if self.fault == GOOD:
            return own
        source = _STRANGERS[self.library][self.fault == WRONG_LIBRARY]
        scan = _specimen(source, str(rng.choice(scans_of(source)))).scan
        if self.fault == WRONG_ORGAN:
            scale = np.cbrt(_content_mm3(own.scan) / _content_mm3(scan))
            scan = Scan(scan.voxels, Grid(scan.grid.shape, np.diag([scale, scale, scale, 1]) @ scan.grid.index2world))
        return replace(own, scan=scan, truth=np.zeros(scan.grid.shape, np.uint8))

    def atlases(self, most: int) -> AtlasLibrary:
        """Return at most so many of the library's atlases, evenly spread, without the scan itself."""
        library = open_library(self.library)
        others = [name for name in library.ids if name != self.scan]
        places = np.linspace(0, len(others) - 1, min(most, len(others))).round().astype(int)
        return library.subset(only=[others[place] for place in places])


def cases(library: str, half: str, draws: int) -> Iterator[Case]:
    """Yield each good scan of a half, `draws` of each fault dealt out over those, and the two strangers."""
    scans = scans_of(library)[HALVES.index(half) :: 2]
    yield from (Case(library, scan) for scan in scans)
    dealt = itertools.cycle(scans)
    yield from (Case(library, next(dealt), fault, number) for number in range(draws) for fault in SPOILERS)
    yield from (Case(library, scans[0], fault) for fault in (WRONG_ORGAN, WRONG_LIBRARY) if draws)


def scans_of(library: str) -> list[str]:
    return scan_ids(library) if library in _WITH_TEST_SCANS else list(open_library(library).ids)


@functools.cache
def open_library(name: str) -> AtlasLibrary:
    if name == "ashs":
        import_library(data_folder() / name, Path(_scratch().name, name))
        return AtlasLibrary(Path(_scratch().name, name))
    return AtlasLibrary(library_path(name) if name in _WITH_TEST_SCANS else data_folder() / name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def _specimen(library: str, scan: str) -> Specimen:
    if library in _WITH_TEST_SCANS:
        return Specimen(read_scan(scan_path(scan, library)), truth(scan, library), library in _BRIGHT_FLUID)
    atlas = open_library(library).load(scan)
    return Specimen(atlas.image, open_library(library).table.decode(atlas.labels.voxels), library in _BRIGHT_FLUID)


def _content_mm3(scan: Scan) -> float:
    return np.count_nonzero(scan.voxels) * scan.grid.voxel_volume_mm3
