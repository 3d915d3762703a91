"""Sorting DICOM slices into volumes, and picking the one that the user means."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.dicom_slices import Slice

_SAME_DIRECTION = 1e-3
_MOST_SCOUT_SLICES = 9
_MOST_LISTED = 30
_FEW_OF_A_SERIES = 3
_MOST_ORIENTATIONS = 50  # in one series; rotating projections have one a slice


@dataclass(frozen=True)
class Stack:
    """Parallel slices of one contrast. `key` is what `--series` takes: '5', or '5.2' where series 5 holds several."""

    key: str
    slices: list[Slice]

    def __str__(self) -> str:
        first = self.slices[0]
        size = f"{first.size[0]} x {first.size[1]} x {len(self.slices)}"
        return ", ".join(filter(None, (first.series.description, size, first.contrast)))


def sort_into_stacks(slices: Sequence[Slice]) -> list[Stack]:
    copies_dropped = {(one.series.uid, one.instance, one.frame, one.position, one.contrast): one for one in slices}
    groups = [
        volume
        for alike in _grouped(
            copies_dropped.values(), lambda one: (one.series.uid, one.series.number, one.size, one.contrast)
        )
        for parallel in _by_orientation(alike)
        for volume in _by_repetition(parallel)
    ]
    groups.sort(key=_order)
    numbers = [group[0].series.number or "0" for group in groups]
    total, seen = Counter(numbers), Counter[str]()
    stacks = []
    for number, group in zip(numbers, groups, strict=True):
        seen[number] += 1
        stacks.append(Stack(number if total[number] == 1 else f"{number}.{seen[number]}", group))
    return stacks


def choose_stack(path: Path, stacks: Sequence[Stack], *, series: str | None) -> Stack:
    """Return the volume that `series` names, else the one that holds the file `path`, else the only one."""
    if series is not None:
        wanted = str(series).strip().casefold()
        candidates = [stack for stack in stacks if stack.key == wanted]
        candidates = candidates or [stack for stack in stacks if wanted in _other_names(stack)]
        if not candidates:
            raise InputError(f"{path} has no series '{series}'. Pick one of these:{_listed(stacks)}")
    else:
        instances = {one.instance for stack in stacks for one in stack.slices if one.file == path}
        candidates = [stack for stack in stacks if any(one.instance in instances for one in stack.slices)]
        candidates = candidates or list(stacks)
    volumes = [stack for stack in candidates if len(stack.slices) > _MOST_SCOUT_SLICES and not _is_aside(stack)]
    volumes = volumes or [stack for stack in candidates if len(stack.slices) > 1 and not _is_aside(stack)]
    if series is None:  # mosaics hold functional and diffusion runs, so another volume is the one meant
        volumes = [stack for stack in volumes if not stack.slices[0].is_tile] or volumes
    if not volumes and len(candidates) == 1 and (series is not None or not candidates[0].slices[0].is_scout):
        return candidates[0]
    if not volumes:
        raise InputError(
            f"{path} holds no 3D greyscale volume, only scouts or single slices. Give the scan's own series."
        )
    if len(volumes) > 1:
        raise InputError(f"{path} holds {len(volumes)} DICOM volumes. Pick one:{_listed(volumes)}")
    return volumes[0]


def _is_aside(stack: Stack) -> bool:
    return stack.slices[0].is_scout or stack.slices[0].is_color


def _other_names(stack: Stack) -> tuple[str, ...]:
    series = stack.slices[0].series
    return series.number, series.description.casefold(), series.uid


def _listed(stacks: Sequence[Stack]) -> str:
    shown = list(stacks)
    if len(stacks) > _MOST_LISTED:  # the repetitions of one series must not crowd out the other series
        by_series = itertools.groupby(stacks, lambda stack: stack.slices[0].series)
        shown = [stack for _, alike in by_series for stack in itertools.islice(alike, _FEW_OF_A_SERIES)][:_MOST_LISTED]
    lines = [f"\n  --series {stack.key:<6} {stack}" for stack in shown]
    return "".join(lines) + (f"\n  and {len(stacks) - len(shown)} more" if len(shown) < len(stacks) else "")


def _order(group: list[Slice]) -> tuple[object, ...]:
    """An order that the files' names have no part in, so that a key always means the same volume."""
    first = group[0]
    earliest = min((one.instance[1] or 0, one.frame) for one in group)
    return first.series.number.zfill(12), first.series.uid, earliest, first.contrast, first.repetition, first.size


def _grouped(slices: Iterable[Slice], key: Callable[[Slice], Hashable]) -> list[list[Slice]]:
    groups: dict[Hashable, list[Slice]] = {}
    for one in slices:
        groups.setdefault(key(one), []).append(one)
    return list(groups.values())


def _by_orientation(slices: list[Slice]) -> list[list[Slice]]:
    groups: list[list[Slice]] = []
    while slices and len(groups) < _MOST_ORIENTATIONS:
        geometry = np.array([(*one.orientation, *one.spacing_mm) for one in slices])
        alike = np.abs(geometry - geometry[0]).max(axis=1) < _SAME_DIRECTION
        groups.append([one for one, kept in zip(slices, alike, strict=True) if kept])
        slices = [one for one, kept in zip(slices, alike, strict=True) if not kept]
    return groups + [[one] for one in slices]


def _by_repetition(slices: list[Slice]) -> list[list[Slice]]:
    """Only where places repeat: some scanners number each slice of one volume as an acquisition."""
    places = len({one.position for one in slices})
    repetitions = _grouped(slices, lambda one: one.repetition)
    return repetitions if places < len(slices) and any(len(group) == places for group in repetitions) else [slices]
