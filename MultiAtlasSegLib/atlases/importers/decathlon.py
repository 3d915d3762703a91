"""The Medical Segmentation Decathlon, and nnU-Net 1 and 2: dataset.json, imagesTr/ and labelsTr/.

The Decathlon stacks a case's channels in one 4D file; nnU-Net has `ID_0000`, `ID_0001` and so on.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.importers.pairs import image_files
from MultiAtlasSegLib.atlases.importers.source import Case, Choices, ScanFile, Source, names_in
from MultiAtlasSegLib.atlases.naming import generic_name
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import image_stem
from MultiAtlasSegLib.io.versions import read_json

DESCRIPTION = "a Decathlon or nnU-Net dataset"

_CHANNEL_FILE = re.compile(r"(.+)_(\d{4})")
_IGNORE = "ignore"  # nnU-Net's name for the id of voxels that were not traced

Files = dict[str, tuple[dict[int, Path], Path | None]]  # by id: each channel's file by its number, and the labels


def matches(source: Path) -> bool:
    return (source / "dataset.json").is_file() or ((source / "imagesTr").is_dir() and (source / "labelsTr").is_dir())


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    path = source / "dataset.json"
    dataset = read_json(path) if path.exists() else {}
    try:
        given = dataset.get("channel_names") or dataset.get("modality") or {}
        channels = {int(number): str(name) for number, name in given.items()}
        names = [] if choices.table else _names(dataset.get("labels", {}))
        files = _listed_files(source, dataset) or _found_files(source)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not as the Decathlon or nnU-Net has it ({type(error).__name__}: {error}). "
            "Check its labels, its channels and its list of cases."
        ) from None
    cases = [Case(name, _scans(images, channels), labels) for name, (images, labels) in sorted(files.items())]
    return Source(cases, names or names_in([source], choices, progress), channels=True)


def _found_files(source: Path) -> Files:
    labels: dict[str, Path] = {}
    images: dict[str, dict[int, Path]] = defaultdict(dict)
    for path in image_files(source / "labelsTr"):
        _require_one(labels.setdefault(image_stem(path), path), path)
    for path in image_files(source / "imagesTr"):
        stem = image_stem(path)
        found = None if stem in labels else _CHANNEL_FILE.fullmatch(stem)
        name, number = (found[1], int(found[2])) if found else (stem, 0)
        _require_one(images[name].setdefault(number, path), path)
    return {name: (images.get(name, {}), labels.get(name)) for name in labels.keys() | images.keys()}


def _require_one(first: Path, second: Path) -> None:
    if first != second:
        raise InputError(f"{first} and {second} are two files for one atlas. Move one away, or rename it.")


def _listed_files(source: Path, dataset: Mapping[str, Any]) -> Files:
    """Return the cases that dataset.json lists. nnU-Net 1 lists its images without their channel's number."""
    listed = dataset.get("dataset") or dataset.get("training") or []
    if not isinstance(listed, dict):
        stems = [image_stem(row["label"]) for row in listed]
        apart = stems if len(set(stems)) == len(stems) else [Path(row["label"]).parent.name for row in listed]
        if len(set(apart)) < len(apart):
            raise ValueError("two cases have label files of one name")
        listed = dict(zip(apart, listed, strict=True))
    files: Files = {}
    found = _found_files(source) if listed else {}
    for name, row in listed.items():
        given = row.get("images") or row["image"]
        images = dict(enumerate(source / each for each in ([given] if isinstance(given, str) else given)))
        if not images[0].exists() and name in found:
            images = found[name][0] or images
        files[name] = images, source / row["label"]
    return files


def _scans(images: Mapping[int, Path], channels: Mapping[int, str]) -> dict[str, ScanFile]:
    def name(number: int) -> str:
        own = channels.get(number, str(number))
        return own if list(channels.values()).count(own) < 2 else f"{own}_{number}"

    if list(images) == [0] and len(channels) > 1 and not image_stem(images[0]).endswith("_0000"):
        return {name(number): ScanFile(images[0], number) for number in sorted(channels)}
    return {name(number): ScanFile(images[number]) for number in sorted(images)}


def _names(labels: Mapping[str, Any]) -> list[Label]:
    """The Decathlon maps ids to names. nnU-Net 2 maps names to ids, or to regions of several, which become groups."""
    if all(key.isdecimal() and isinstance(value, str) for key, value in labels.items()):
        return [Label(int(key), _plain(name)) for key, name in labels.items()]
    regions = {_plain(name): set(map(int, ids if isinstance(ids, list) else [ids])) for name, ids in labels.items()}
    return [_region_label(label_id, regions) for label_id in sorted(set().union(*regions.values()))]


def _region_label(label_id: int, regions: Mapping[str, set[int]]) -> Label:
    """An id without a name of its own is named for what is left of a region, such as `tumor without core`."""
    if label_id < 0:
        raise ValueError(f"the label {label_id} is negative")
    own = sorted((name for name, ids in regions.items() if label_id in ids), key=lambda name: len(regions[name]))
    groups = tuple(name for name in own if len(regions[name]) > 1)
    others = regions[own[0]] - {label_id}
    inner = [name for name, ids in regions.items() if ids <= others]
    widest = [name for name in inner if not any(regions[name] < regions[other] for other in inner)]
    if not others:
        name = own[0]
    elif set().union(*(regions[name] for name in widest)) == others:
        name = f"{own[0]} without {' and '.join(widest)}"
    else:
        name = generic_name(label_id)
    return Label(label_id, name, groups=groups, ignore=name == _IGNORE)


def _plain(name: str) -> str:
    return " ".join(name.split())
