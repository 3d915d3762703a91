"""One label table for a whole library, from its table file and from what its atlases hold."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.labels import Label, LabelTable, plain_name
from MultiAtlasSegLib.io.limits import MAX_LABELS

_GENERIC_NAME = re.compile(r"label ([1-9]\d{0,17})")


@dataclass(frozen=True)
class LabelContent:
    """The non-zero values in one label file, rising. A segmentation also names them, and then only the names count."""

    path: Path
    values: tuple[int, ...]
    segments: Mapping[int, Label]


@dataclass(frozen=True)
class Naming:
    """`ids` gives, for each file, the library's id of each of its values. `added` are the segments with new names."""

    table: LabelTable
    ids: tuple[tuple[int, ...], ...]
    added: tuple[Label, ...]


def generic_name(label_id: int) -> str:
    return f"Label {label_id}"


def name_labels(contents: Sequence[LabelContent], known: Iterable[Label]) -> Naming:
    """Give ids to the segments by their names, and names to the plain values by their ids."""
    labels = {label.id: label for label in known}
    segments = [content.segments[value] for content in contents for value in content.values if content.segments]
    bare = {value for content in contents if not content.segments for value in content.values}
    bare |= {int(found[1]) for segment in segments if (found := _GENERIC_NAME.fullmatch(plain_name(segment.name)))}
    labels = {value: Label(value, generic_name(value)) for value in bare} | labels

    ids_by_name: dict[str, list[int]] = defaultdict(list)
    for label in labels.values():
        ids_by_name[plain_name(label.name)].append(label.id)
    for value in bare:
        ids_by_name.setdefault(plain_name(generic_name(value)), [value])
    added = _new_labels([segment for segment in segments if plain_name(segment.name) not in ids_by_name], set(labels))
    for label in added:
        labels[label.id] = label
        ids_by_name[plain_name(label.name)] = [label.id]

    ids = tuple(tuple(_id_of(value, content, ids_by_name) for value in content.values) for content in contents)
    used = set(itertools.chain(*ids))
    if len(used) > MAX_LABELS:
        raise InputError(f"{contents[0].path.parent} holds {len(used)} labels; the limit is {MAX_LABELS}. Merge some.")
    return Naming(LabelTable(labels[label_id] for label_id in used), ids, added)


def require_matchable(contents: Iterable[LabelContent], naming: Naming, table_path: Path) -> None:
    """Refuse a library without a table in which some files have names alone, and others numbers alone."""
    numbered = [content.path for content in contents if not content.segments]
    if naming.added and numbered:
        raise InputError(
            f"{numbered[0]} numbers its structures, while another atlas names them ('{naming.added[0].name}'), so "
            f"they cannot be matched. Write {table_path} with the columns index and name."
        )


def _new_labels(segments: Sequence[Label], taken: set[int]) -> tuple[Label, ...]:
    """A new name keeps its value where every file agrees on it and it is free. The rest count on from the largest."""
    by_name: dict[str, list[Label]] = defaultdict(list)
    for segment in segments:
        by_name[plain_name(segment.name)].append(segment)
    kept: dict[int, Label] = {}
    moved = []
    for first, *others in by_name.values():
        if first.id in taken or first.id in kept or any(other.id != first.id for other in others):
            moved.append(first)
        else:
            kept[first.id] = first
    start = max([0, *taken, *kept]) + 1
    return (*kept.values(), *(replace(label, id=start + offset) for offset, label in enumerate(moved)))


def _id_of(value: int, content: LabelContent, ids_by_name: Mapping[str, list[int]]) -> int:
    if not content.segments:
        return value
    segment = content.segments[value]
    candidates = ids_by_name[plain_name(segment.name)]
    if len(candidates) == 1:
        return candidates[0]
    if segment.id in candidates:
        return segment.id
    raise InputError(
        f"{content.path} has a segment '{segment.name}', which is the name of several labels: "
        f"{', '.join(map(str, sorted(candidates)))}. Give them different names in the library's table."
    )
