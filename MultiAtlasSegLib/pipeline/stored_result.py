"""A result's folder, read back without its library."""

import contextlib
import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import plain_name
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.versions import read_json

FORMAT_VERSION = 1
RECORD_NAME = "run.json"
LABEL_NAMES = ("labels.nii.gz", "labels.seg.nrrd")
AUTOMATIC_NAME = "labels_automatic.nii.gz"
REVIEW_NAME = "review.jpg"
CHANGED = "changed"
_PARTS = {"inputs", "settings", "methods", "structures", "quality", "outputs"}
_FIGURES: dict[str, Any] = {
    "label": int,
    "name": str,
    "voxels": int,
    "volume_mm3": (float, int),
    "confidence": (float, int),
    "flag": str,
}


@dataclass(frozen=True)
class StoredResult:
    """`names` says what each of `segment`'s outputs is called in `folder`."""

    folder: Path
    names: Callable[[str], str] = str

    def path(self, name: str) -> Path:
        return self.folder / self.names(name)

    def record(self) -> dict[str, Any]:
        """Read run.json, and refuse one that lacks what tables are made of."""
        record = read_json(self.path(RECORD_NAME), newest=FORMAT_VERSION)
        with contextlib.suppress(KeyError, TypeError):
            if (
                record.keys() >= _PARTS
                and record["quality"]["status"] in ("ok", "warn", "fail")
                and all(isinstance(row[key], kind) for row in record["structures"] for key, kind in _FIGURES.items())
                and all(Path(name).name == name and name not in ("", "..") for name in record["outputs"])
            ):
                return record
        raise InputError(f"{self.path(RECORD_NAME)} is not as segment wrote it. Restore it, or label the scan again.")

    def label_file_hashes(self) -> dict[str, str]:
        """Return run.json's `label_files`, of those that exist."""
        return {name: content_hash(self.path(name)) for name in LABEL_NAMES if self.path(name).is_file()}

    def holds_correction(self) -> bool:
        """Tell whether the labels here were corrected, measured or not."""
        with contextlib.suppress(InputError):
            record = self.record()
            if "label_files" in record:
                return "edit" in record or not self.label_file_hashes().items() <= record["label_files"].items()
            return not self._labels_fit(record)
        return False

    def _labels_fit(self, record: Mapping[str, Any]) -> bool:
        """Version 0.1.0 kept no hashes. Its two label files were equal, and had run.json's names and voxel counts."""
        paths = [path for path in map(self.path, LABEL_NAMES) if path.is_file()]
        try:
            files = [read_named_label_map(path, progress=Progress()) for path in paths]
        except InputError:  # segment wrote no such file
            return False
        counts = {row["label"]: row["voxels"] for row in record["structures"] if row["voxels"]}
        names = {row["label"]: plain_name(row["name"]) for row in record["structures"]}
        for labels, segments in files:
            ids, found = np.unique(labels.voxels[labels.voxels != 0], return_counts=True)
            if (
                dict(zip(ids.tolist(), found.tolist(), strict=True)) != counts
                or any(plain_name(label.name) != names.get(label.id) for label in segments or ())
                or not np.array_equal(labels.voxels, files[0][0].voxels)
            ):
                return False
        return True

    def copy_aside(self, stem: Path) -> Path:
        """Copy the whole result to the first free folder `stem-N`, and return that."""
        places = (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(1))
        place = next(place for place in places if not place.exists())
        names = set(map(self.names, (*LABEL_NAMES, AUTOMATIC_NAME, RECORD_NAME)))
        with contextlib.suppress(InputError):
            names.update(self.record()["outputs"])
        with atomic_path(place) as partial:
            partial.mkdir()
            for path in (self.folder / name for name in names):
                if path.exists():
                    (shutil.copytree if path.is_dir() else shutil.copy2)(path, partial / path.name)
        return place

    def find_input(self, record: Mapping[str, Any], role: str, hints: Iterable[Path] = ()) -> Path | None:
        """Return the file that an input of the run came from, if it is unchanged and where it was, or near by."""
        described, place = record["inputs"][role], record.get("sources", {}).get(role)
        near = (folder / described["name"] for folder in (self.folder, self.folder / "..", Path()))
        for path in (*hints, *([self.folder / place] if place else []), *near):
            with contextlib.suppress(InputError):
                if (os.path.isfile(path) or path in hints) and content_hash(path) == described["sha256"]:
                    return path
        return None


def labels_hash(labels: LabelMap) -> str:
    """Return a hash of a label map's ids, whatever their type and their order in memory."""
    flat = labels.voxels.ravel()
    starts = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    runs = np.concatenate([labels.voxels.shape, starts, flat[:1], flat[starts]], dtype="<i8", casting="unsafe")
    return hashlib.sha256(runs.tobytes()).hexdigest()


def relative_path(path: Path, folder: Path) -> str:
    """Return the way from a folder to a file, which stays true when the two are moved together."""
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.absolute().as_posix()
