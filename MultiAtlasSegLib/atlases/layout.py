"""Which files of a library's folder make up each atlas. Nothing here opens them."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.formats import companion_files, image_stem, is_image_file
from MultiAtlasSegLib.io.limits import MAX_ATLASES

IMAGES, LABELS, SECOND_CHANNEL, INITIAL = "images", "labels", "images2", "initial"
TABLE_NAME = "labels.tsv"

_TABLE_NAMES = (TABLE_NAME, "labels.csv", "labels.txt", "labels.ctbl", "labels.lut", "labels.label", "dseg.tsv")
_ROLE = (
    r"t[12]w?|pdw?|flair|mprage|image|img|brain|orig|norm|ss|0000"
    r"|d?seg|segmentation|labels?|labelmap|mask|glm|manual|gt|(?:aparc\+)?aseg|desc-[a-z0-9]+"
)
_ROLE_ENDING = re.compile(rf"(?<=.)(?:[-_. ](?:{_ROLE}))+$", re.IGNORECASE)
_LAYOUT = f"A library holds {IMAGES}/ID.nii.gz and {LABELS}/ID.nii.gz for each atlas."


@dataclass(frozen=True)
class AtlasFiles:
    """The files of one atlas. An image may be a folder of DICOM files, of which `series` picks one volume."""

    id: str
    image: Path
    labels: Path
    second_channel: Path | None = None
    initial_labels: Path | None = None
    series: str | None = None

    @property
    def by_folder(self) -> dict[str, Path]:
        paths = {IMAGES: self.image, LABELS: self.labels, SECOND_CHANNEL: self.second_channel}
        return {name: path for name, path in {**paths, INITIAL: self.initial_labels}.items() if path is not None}

    @property
    def paths(self) -> list[Path]:
        """Every file, with the data files of detached headers."""
        return [part for path in self.by_folder.values() for part in (path, *companion_files(path))]


def find_atlases(folder: Path) -> dict[str, AtlasFiles]:
    """Pair a library's files, in the order of their ids. An empty library gives none; a broken pair is refused."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. {_LAYOUT}")
    images, labels, seconds, initials = (
        Shelf(folder / name, dicom=name in (IMAGES, SECOND_CHANNEL))
        for name in (IMAGES, LABELS, SECOND_CHANNEL, INITIAL)
    )
    if len(labels.files) > MAX_ATLASES:
        raise InputError(f"{folder} holds {len(labels.files)} atlases; the limit is {MAX_ATLASES}. Use fewer.")
    atlases: dict[str, AtlasFiles] = {}
    by_image: dict[Path, Path] = {}
    for label_file in labels.files:
        image = images.partner(label_file)
        if image is None:
            raise InputError(f"{label_file} has no image in {folder / IMAGES}. Add it, or move the labels away.")
        stem = _stem(image)
        name = stem if stem.casefold() == _stem(label_file).casefold() else bare_id(stem)
        if image in by_image or name in atlases:
            raise _two_files(by_image.get(image) or atlases[name].labels, label_file)
        by_image[image] = label_file
        atlases[name] = AtlasFiles(name, image, label_file, seconds.partner(image), initials.partner(image))
    for image in images.files:
        if image not in by_image:
            raise InputError(f"{image} has no labels in {folder / LABELS}. Add them, or move the image away.")
    return dict(sorted(atlases.items()))


def require_atlases(folder: Path) -> dict[str, AtlasFiles]:
    atlases = find_atlases(folder)
    if not atlases:
        raise InputError(f"{folder} holds no atlas. {_LAYOUT}")
    return atlases


def find_table(folder: Path) -> Path | None:
    """Return the file of label names. labels.tsv comes first: it is the one that editing writes."""
    present = {path.name.casefold(): path for path in listing(folder) if not path.is_dir()}
    return next((present[name] for name in _TABLE_NAMES if name in present), None)


def bare_id(stem: str) -> str:
    """Drop the endings that tell a file's role, as in `a_T1w` and `a_dseg`."""
    return _ROLE_ENDING.sub("", stem)


class Shelf:
    """The image files of one subfolder. A folder in it counts as a DICOM series only when a partner names it."""

    def __init__(self, folder: Path, *, dicom: bool) -> None:
        entries = listing(folder)
        self.files = [path for path in entries if not path.is_dir() and is_image_file(path)]
        self._by_stem: dict[str, list[Path]] = defaultdict(list)
        self._by_id: dict[str, list[Path]] = defaultdict(list)
        for path in self.files + [path for path in entries if dicom and path.is_dir()]:
            self._by_stem[_stem(path).casefold()].append(path)
            self._by_id[bare_id(_stem(path)).casefold()].append(path)

    def partner(self, other: Path) -> Path | None:
        stem = _stem(other)
        found = self._by_stem.get(stem.casefold()) or self._by_id.get(bare_id(stem).casefold(), [])
        if len(found) > 1:
            raise _two_files(found[0], found[1])
        return found[0] if found else None


def listing(folder: Path) -> list[Path]:
    """Return what a folder holds, hidden files aside; nothing if there is no such folder."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from error


def _stem(path: Path) -> str:
    return unicodedata.normalize("NFC", path.name if path.is_dir() else image_stem(path))


def _two_files(first: Path, second: Path) -> InputError:
    return InputError(f"{first} and {second} are two files for one atlas. Move one away, or give it another id.")
