"""Reading a run's inputs, and bringing them to the scan's grid."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan, Volume
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.regridding import Image, on_grid
from MultiAtlasSegLib.io.dicom_files import is_dicom_file
from MultiAtlasSegLib.io.foreign import ImageLike, path_or_labels, path_or_scan
from MultiAtlasSegLib.io.formats import StrPath, companion_files
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.placement import placed_like
from MultiAtlasSegLib.io.privacy import without_paths
from MultiAtlasSegLib.io.scans import read_scan, repaired_intensities
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.images import ROLE_PREFIX, MeasuredImage

_DICOM_NAME = "a DICOM series"


@dataclass
class InputReader:
    """Reads files or takes values, and keeps each input's name and hash by its role."""

    backend: Backend
    progress: Progress
    records: dict[str, dict[str, str]] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    sources: dict[str, Path] = field(default_factory=dict)  # by role; none of DICOM
    _dicom_sources: list[Path] = field(default_factory=list)

    def publishable(self, message: str) -> str:
        """Return a message without the paths of DICOM inputs."""
        for source in self._dicom_sources:
            message = without_paths(message, source, _DICOM_NAME)
        return message

    def scan(self, role: str, given: ImageLike, *, series: str | None = None) -> Scan:
        given = path_or_scan(given, _called(role), self.progress)
        if isinstance(given, Scan):
            scan = given.with_voxels(repaired_intensities(given.voxels, source=f"the {role}"))
        else:
            scan = read_scan(given, series=series, progress=self.progress)
        self._record(role, given)
        return scan

    def dicom_seg_writer(
        self, scan: object, *, series: str | None
    ) -> Callable[[LabelMap, LabelTable, Path], None] | None:
        """Return what writes labels as a DICOM SEG of the scan; or None, with a warning, if the scan is not DICOM."""
        from MultiAtlasSegLib.io.dicom_seg_writer import dicom_source, write_dicom_seg

        source = dicom_source(scan, series=series, progress=self.progress)
        return None if source is None else partial(write_dicom_seg, source=source)

    def second_channel(self, given: ImageLike, grid: Grid) -> Scan:
        second = on_grid(self.scan("second_channel", given), grid, self.backend)
        return self._overlapping(second, "second_channel")

    def mask(self, given: ImageLike, grid: Grid, *, role: str = "mask") -> LabelMap:
        mask = self._label_map(role, given, grid)
        return self._overlapping(on_grid(mask.with_voxels(mask.voxels != 0), grid, self.backend), role)

    def roi(self, given: Sequence[float], grid: Grid) -> np.ndarray:
        """Return a box's centre and sizes, of shape (2, 3)."""
        numbers = np.asarray(given, np.float64).ravel()
        if numbers.size != 6 or not np.isfinite(numbers).all() or numbers[3:].min() <= 0:
            raise InputError(f"the ROI must be a centre's R, A and S, then three sizes above 0; received {given}.")
        centre, size = box = numbers.reshape(2, 3)
        if grid.box_around(centre + size * (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5)) is None:
            middle = ", ".join(f"{mm:.0f}" for mm in grid.centre)
            raise InputError(f"the ROI lies outside the scan, whose centre is at R, A, S = {middle} mm.")
        name = " ".join(f"{number:g}" for number in numbers)
        self.records["roi"] = {"name": name, "sha256": hashlib.sha256(numbers.tobytes()).hexdigest()}
        return box

    def initial_labels(self, given: ImageLike, grid: Grid, library: AtlasLibrary) -> LabelMap:
        labels = self._label_map("initial_labels", given, grid)
        codes = labels.with_voxels(library.encode_initial(labels.voxels))
        if not codes.voxels.any():
            raise InputError(
                f"{self.records['initial_labels']['name']} has no label that the library knows. "
                "Give its ids in the column initial_index of the library's labels.tsv."
            )
        return self._overlapping(on_grid(codes, grid, self.backend), "initial_labels")

    def measured(self, name: str, given: ImageLike, grid: Grid) -> MeasuredImage:
        given = path_or_scan(given, f"the image {name}", self.progress)
        image = MeasuredImage.read(name, given, grid, self.progress)
        self._record(ROLE_PREFIX + name, given)
        return image

    def _label_map(self, role: str, given: ImageLike, grid: Grid) -> LabelMap:
        given = path_or_labels(given, _called(role), self.progress)
        labels = given if isinstance(given, LabelMap) else read_label_map(given, progress=self.progress)
        self._record(role, given)
        return placed_like(labels, grid)

    def _overlapping(self, image: Image, role: str) -> Image:
        if not image.voxels.any():
            raise InputError(
                f"{self.records[role]['name']}, the {role.replace('_', ' ')}, is empty or does not overlap the scan. "
                "Align it with the scan, or export it again with the scan as the reference volume."
            )
        return image

    def _record(self, role: str, given: StrPath | Volume) -> None:
        if isinstance(given, Volume):
            self.records[role] = {"name": "an image in memory", "sha256": image_hash(given)}
            return
        path = Path(given)
        self.files += [path, *companion_files(path)]
        # A DICOM file or folder is often named after the patient.
        name = path.name
        if path.is_dir() or is_dicom_file(path):
            name = _DICOM_NAME
            self._dicom_sources.append(path)
        else:
            self.sources[role] = path.absolute()
        self.records[role] = {"name": name, "sha256": content_hash(path)}


def image_hash(image: Volume) -> str:
    return hashlib.sha256(image.grid.index2world.tobytes() + np.ascontiguousarray(image.voxels).tobytes()).hexdigest()


def _called(role: str) -> str:
    return f"the {role.replace('_', ' ')}"
