"""The names under which a batch's scans are written. They are distinct on any file system, and name no patient."""

import hashlib
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.io.formats import image_stem, image_suffix

_SHORTEST_PART = 3  # a shorter piece of a name, such as an initial, identifies nobody
_LONGEST_NAME_BYTES = 200


@dataclass(frozen=True)
class DicomIdentity:
    """A code that stands for a series, and the words of its patient's name and id."""

    code: str
    words: frozenset[str]

    def occurs_in(self, text: str) -> bool:
        plain = _words(text)
        return any(word in plain or (len(word) >= _SHORTEST_PART and word in "".join(plain)) for word in self.words)


def dicom_identity(file: Path) -> DicomIdentity | None:
    """Return whose series a DICOM file belongs to, or None if its header cannot be read."""
    import pydicom

    tags = ["PatientName", "PatientID", "SeriesInstanceUID", "EchoTime"]
    try:
        with warnings.catch_warnings(action="ignore"):
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True, specific_tags=tags)
            name, number, series, echo = (str(header.get(tag) or "") for tag in tags)
    except Exception:  # pydicom raises many kinds for a damaged file, which the reader will refuse with its cause
        return None
    if not series:  # the header ends early, perhaps before the patient's name
        return None
    words = {word for word in _words(f"{name} {number}") if len(word) >= _SHORTEST_PART or not word.isascii()}
    words |= {"".join(_words(whole)) for whole in (name, number)}
    return DicomIdentity(short_code(f"{series} {echo}"), frozenset(words - {""}))


def short_code(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:10]


def telling_names(paths: Sequence[Path]) -> list[str]:
    """Return each file's stem. Where stems agree, the folders that differ go in front, or else the extension behind."""
    names = [image_stem(path) for path in paths]
    for group in _clashes(names):
        folders = [paths[index].parent.parts[1:] for index in group]
        shared = set.intersection(*map(set, folders))
        for index, parts in zip(group, folders, strict=True):
            names[index] = "_".join([*(part for part in parts if part not in shared), names[index]])
    for group in _clashes(names):
        if len({image_suffix(paths[index]) for index in group}) > 1:
            for index in group:
                names[index] += image_suffix(paths[index]).replace(".", "_")
    return names


def distinct_names(names: Sequence[str], paths: Sequence[Path], *, reserved: Iterable[str]) -> list[str]:
    """Make names safe as folders. Those that still agree get a code for their path, which no reordering changes."""
    safe = [os.fsencode(name)[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip(". ") or "scan" for name in names]
    clashing = {index for group in _clashes([*safe, *reserved]) for index in group}
    return [f"{name}-{short_code(str(paths[i]))}" if i in clashing else name for i, name in enumerate(safe)]


def unused_name(name: str, path: Path, taken: Collection[str], *, may_name_patient: bool) -> str:
    """Return another name for a scan: with its folder in front, or else a code behind. `taken` names are `folded`."""
    longer = distinct_names([f"{path.parent.name}_{name}"], [path], reserved=())[0]
    return f"{name}-{short_code(str(path))}" if may_name_patient or folded(longer) in taken else longer


def folded(name: str) -> str:
    """Return the form in which two names are equal on some file system."""
    return unicodedata.normalize("NFC", name).casefold()


def _clashes(names: Sequence[str]) -> list[list[int]]:
    groups: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        groups.setdefault(folded(name), []).append(index)
    return [group for group in groups.values() if len(group) > 1]


def _words(text: str) -> list[str]:
    bare = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    return re.findall(r"[^\W_]+", bare.casefold())
