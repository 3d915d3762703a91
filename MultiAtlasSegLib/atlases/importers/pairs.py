"""Scans and label maps that are paired by their names, as in one flat folder."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Source, choose, names_in, with_sides
from MultiAtlasSegLib.atlases.layout import bare_id, listing
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import image_stem, image_suffix, is_image_file

DESCRIPTION = "a folder of scans and label maps"

_SEPARATORS = "-_. "
_LABEL_WORDS = r"d?segs?|segmentations?|labels?|labelmap|glm|manual|gt|truth|aseg"
_LABEL_WORD = re.compile(rf"(?<![a-z])(?:{_LABEL_WORDS})(?![a-z])", re.IGNORECASE)
_MASK_WORD = re.compile(r"(?<![a-z])(?:brain)?masks?(?![a-z])", re.IGNORECASE)
_ROLE_FIRST = re.compile(
    rf"(?:{_LABEL_WORDS}|mask|images?|img|volume|scan|t[12]w?|pdw?|flair)(?:[-_. ]+(?=.)|(?=\d))", re.IGNORECASE
)
_OTHER_CONTRAST = re.compile(r"(?<=.)[-_. ](?:tse|t1ce|t1gd|fa|md|adc)$", re.IGNORECASE)
_LIKELIEST_SCANS = ("image", "t1", "t1w", "mprage")


def matches(source: Path) -> bool:
    scans, labels = scans_and_labels(source)
    return bool(scans and labels)


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    scans, labels = scans_and_labels(source)
    if not labels:
        raise InputError(f"{source} holds no label map. Name them like a_seg.nii.gz, beside a.nii.gz.")
    return Source(paired(scans, labels, choices), names_in([source], choices, progress))


def image_files(folder: Path) -> list[Path]:
    return list(filter(is_image_file, listing(folder)))


def paired(scans: Iterable[Path], labels: Iterable[Path], choices: Choices) -> list[Case]:
    """Give each label map to the scan whose id starts its name. The rest of a name tells the kinds of file apart."""
    scans_by_id: dict[str, dict[str, Path]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for path in scans:
        role, stem = _role_and_rest(path)
        name = bare_id(_OTHER_CONTRAST.sub("", stem))
        kind = _kind(role, stem[len(name) :]) or "image"
        _add(scans_by_id[spellings.setdefault(name.casefold(), name)], kind, path)
    labels_by_id: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in labels:
        role, stem = _role_and_rest(path)
        name = next((start for start in _starts(stem) if start.casefold() in spellings), bare_id(stem))
        _add(labels_by_id[spellings.get(name.casefold(), name)], _kind(role, stem[len(name) :]) or "labels", path)

    sets = {name: with_sides(files) for name, files in labels_by_id.items()}
    cases = []
    # Each may be named in its own way, unless some scan has two label maps, or the user chooses.
    kinds = [kind for files in sets.values() for kind in files]
    one_each = choices.labels is None and len(kinds) == len(sets)
    wanted = None if one_each else choose(choices.labels, kinds, flag="--labels", what="labels")
    for name in sorted(scans_by_id.keys() | sets.keys()):
        files, own = scans_by_id.get(name, {}), sets.get(name, {})
        order = sorted(files, key=lambda each: (each not in _LIKELIEST_SCANS, len(each), each))
        chosen = next(iter(own.values()), None) if wanted is None else own.get(wanted)
        cases.append(Case(name, {each: ScanFile(files[each]) for each in order}, chosen))
    return cases


def scans_and_labels(folder: Path) -> tuple[list[Path], list[Path]]:
    """Tell label maps from scans by a word in their names. Masks count only where nothing else does."""
    files = image_files(folder)
    masks = [path for path in files if _MASK_WORD.search(image_stem(path))]
    labels = [path for path in files if _LABEL_WORD.search(image_stem(path)) or image_suffix(path).startswith(".seg.")]
    return sorted(set(files) - {*labels, *masks}), labels or masks


def _role_and_rest(path: Path) -> tuple[str, str]:
    """Part `label0007` into `label` and `0007`."""
    stem = image_stem(path)
    found = _ROLE_FIRST.match(stem)
    return (found[0], stem[found.end() :]) if found else ("", stem)


def _kind(*parts: str) -> str:
    return "_".join(filter(None, (part.strip(_SEPARATORS).casefold() for part in parts)))


def _starts(stem: str) -> list[str]:
    """Return a name, and what comes before each separator in it, longest first."""
    return [stem, *(stem[:end] for end in range(len(stem) - 1, 0, -1) if stem[end] in _SEPARATORS)]


def _add(files: dict[str, Path], kind: str, path: Path) -> None:
    if files.setdefault(kind, path) != path:
        raise InputError(f"{files[kind]} and {path} are two files for one atlas. Move one away, or rename it.")
