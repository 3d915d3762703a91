"""A BIDS derivative with `sub-*/[ses-*/]anat/*_dseg.nii.gz`. The scans are in it, or in its source dataset."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from urllib.parse import unquote

from MultiAtlasSegLib.atlases.importers.pairs import image_files
from MultiAtlasSegLib.atlases.importers.source import Case, Choices, Labels, ScanFile, Sides, Source, choose, with_sides
from MultiAtlasSegLib.atlases.layout import listing
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import image_stem, image_suffix
from MultiAtlasSegLib.io.label_tables import read_label_table
from MultiAtlasSegLib.io.versions import read_json

DESCRIPTION = "a BIDS derivative with dseg files"

# The entities that a derivative adds to those of its source.
_DERIVED = ("space", "cohort", "atlas", "seg", "scale", "res", "den", "label", "desc", "hemi")
_NATIVE_SPACES = ("", "orig", "native", "individual", "scanner", "anat", "T1w", "T2w")
_LIKELIEST_SCANS = ("T1w", "T2w", "FLAIR", "PDw")
_NOT_SCANS = ("dseg", "probseg", "mask", "defacemask", "xfm")

Entities = Mapping[str, str]


def matches(source: Path) -> bool:
    return bool(_derivatives(source))


def read(source: Path, choices: Choices, progress: Progress) -> Source:
    roots = _derivatives(source)
    if not roots:
        raise InputError(f"{source} holds no sub-*/[ses-*/]anat/*_dseg.nii.gz. Give the derivative's own folder.")
    if len(roots) > 1:
        raise InputError(f"{source} has several derivatives with labels: {', '.join(map(str, roots))}. Give one.")
    root = roots[0]
    by_id: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in _segmentations(root):
        entities = _entities(path)
        kind = _joined(entities, (key for key in entities if key in _DERIVED)) or "dseg"
        own = by_id[_joined(entities, (key for key in entities if key not in _DERIVED))]
        if own.setdefault(kind, path) != path:
            raise InputError(f"{own[kind]} and {path} are two files for one atlas. Move one away.")
    sets = {name: with_sides(files) for name, files in by_id.items()}
    kinds = [kind for files in sets.values() for kind in files]
    native = [kind for kind in kinds if _entities(Path(kind)).get("space", "") in _NATIVE_SPACES]
    kind = choose(choices.labels, kinds if choices.labels else native or kinds, flag="--labels", what="labels")
    raw = [choices.scans] if choices.scans else _raw_datasets(root)
    cases = [_case(name, files.get(kind), root, raw) for name, files in sorted(sets.items())]
    files = [_one_file(case.labels) for case in cases if case.labels and case.id not in choices.exclude]
    return Source(cases, [] if choices.table else _names(files, root, progress))


def _derivatives(source: Path) -> list[Path]:
    if _segmentations(source):
        return [source]
    return [root for root in (source / "derivatives", *listing(source / "derivatives")) if _segmentations(root)]


def _segmentations(root: Path) -> list[Path]:
    paths = (path for folder in ("sub-*", "sub-*/ses-*") for path in root.glob(f"{folder}/anat/sub-*_dseg.nii*"))
    return sorted(path for path in paths if image_suffix(path))


def _entities(path: Path) -> dict[str, str]:
    return {key: value for key, _, value in (part.partition("-") for part in image_stem(path).split("_")) if value}


def _joined(entities: Entities, keys: Iterable[str]) -> str:
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def _one_file(labels: Labels) -> Path:
    return labels.left if isinstance(labels, Sides) else labels


def _raw_datasets(root: Path) -> list[Path]:
    """Return the datasets that the derivative links to on this machine, and the one whose derivatives/ it lies in."""
    description = root / "dataset_description.json"
    links = read_json(description).get("DatasetLinks") if description.is_file() else None
    uris = links.values() if isinstance(links, dict) else ()
    linked = [root / unquote(str(uri)).removeprefix("file://") for uri in uris]
    whole = Path(os.path.abspath(root))
    around = [folder.parent for folder in (whole, *whole.parents) if folder.name == "derivatives"]
    return [*linked, *around[:1], root / "sourcedata" / "raw", root / "sourcedata", whole.parent.parent / "rawdata"]


def _case(name: str, labels: Labels | None, root: Path, raw: Sequence[Path]) -> Case:
    """The derivative's own scans come first: they may have been moved to another space along with the labels."""
    if labels is None:
        return Case(name, {}, None)
    path = _one_file(labels)
    wanted, place = _entities(path), path.parent.relative_to(root)
    for dataset in [root, *(raw if wanted.get("space", "") in _NATIVE_SPACES else ())]:
        if scans := _scans(image_files(dataset / place), wanted):
            return Case(name, scans, labels)
    return Case(name, {}, labels)


def _scans(files: Iterable[Path], wanted: Entities) -> dict[str, ScanFile]:
    """Return the scans that the labels may be of. Each is named by its suffix and the entities that they lack."""
    scans = {}
    for path in files:
        entities, suffix = _entities(path), image_stem(path).rpartition("_")[2]
        same_source = all(entities.get(key) == value for key, value in wanted.items() if key not in _DERIVED)
        spaces = {each.get("space", "") for each in (entities, wanted)}
        if suffix not in _NOT_SCANS and same_source and (len(spaces) == 1 or spaces <= set(_NATIVE_SPACES)):
            more = _joined(entities, (key for key in entities if wanted.get(key) != entities[key]))
            rank = (*_LIKELIEST_SCANS, suffix).index(suffix)
            scans[rank, len(more), f"{more}_{suffix}".lstrip("_")] = ScanFile(path)
    return {name: scan for (_, _, name), scan in sorted(scans.items())}


def _names(files: Iterable[Path], root: Path, progress: Progress) -> list[Label]:
    """Join the tables that the label maps inherit: for each, the nearest one whose entities it has."""
    labels: dict[int, tuple[Label, Path]] = {}
    for table in dict.fromkeys(filter(None, (_inherited_table(path, root) for path in files))):
        for label in read_label_table(table, progress=progress):
            first, place = labels.setdefault(label.id, (label, table))
            if first.name != label.name:
                raise InputError(
                    f"id {label.id} is '{first.name}' in {place} and '{label.name}' in {table}. "
                    "Renumber the labels; or, if only the names differ, give one table with --table."
                )
    return [label for label, _ in labels.values()]


def _inherited_table(path: Path, root: Path) -> Path | None:
    own = _entities(path).items()
    for folder in (folder for folder in path.parents if folder.is_relative_to(root)):
        tables = [table for table in listing(folder) if table.name.rpartition("_")[2] == "dseg.tsv"]
        if tables := [table for table in tables if _entities(table).items() <= own]:
            return max(tables, key=lambda table: len(_entities(table)))
    return None
