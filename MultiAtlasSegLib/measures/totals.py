"""Sums of structures' volumes: all that is labelled, each group of labels.tsv, and each left and right pair."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from MultiAtlasSegLib.core.labels import Label, LabelTable, name_without_side, plain_name

LABELLED, INTRACRANIAL = "labelled", "intracranial"
TOTAL_COLUMNS = ("name", "volume_mm3")
_CUT_OFF = "cut-off"  # the code of the finding that lists the structures which reach beyond the scan
_NEGLIGIBLE_SHARE = 0.01  # of a total: what may be missing from it, or be cut off


@dataclass(frozen=True)
class Total:
    """What a total sums. `kind` is `labelled`, `intracranial`, `group` or `pair`; `labels` are the ids summed."""

    name: str
    kind: str
    labels: tuple[int, ...] = ()


@dataclass(frozen=True)
class TotalVolume:
    """A row of totals.csv. The volume is None where it cannot be known."""

    name: str
    volume_mm3: float | None


@functools.lru_cache(maxsize=8)
def define_totals(table: LabelTable) -> tuple[Total, ...]:
    """Return a table's totals, under distinct names. Groups match whatever their case, spaces and dashes."""
    counted = [label for label in table if not label.ignore]
    groups: dict[str, tuple[str, dict[int, None]]] = {}
    for label in counted:
        for group in label.groups:
            groups.setdefault(plain_name(group), (group, {}))[1][label.id] = None
    wanted = [Total(LABELLED, LABELLED, tuple(label.id for label in counted)), Total(INTRACRANIAL, INTRACRANIAL)]
    wanted += [Total(name, "group", tuple(ids)) for _, (name, ids) in sorted(groups.items())]
    contralateral = table.mirror_codes().tolist()
    for label in counted:
        if table.side(table.code(label.id)) == "left":
            ids = sorted([label.id, table.by_code(contralateral[table.code(label.id)]).id])
            wanted.append(Total(name_without_side(label.name) or "Left and right", "pair", tuple(ids)))
    totals: dict[str, Total] = {}
    for total in wanted:
        while totals.setdefault(plain_name(total.name), total).labels != total.labels:
            total = replace(total, name=f"{total.name} ({total.kind})")
    return tuple(totals.values())


def with_groups(table: LabelTable, library: LabelTable, *, partial: bool) -> LabelTable:
    """Return a result's labels in the groups that the library gives them.

    Where the library has no sides and the result has, so have the groups. A `partial` result, of chosen structures,
    keeps only the groups that it holds whole.
    """

    def origin(label: Label) -> tuple[Label, str]:
        if label.id in library and library.by_id(label.id).name == label.name:
            return library.by_id(label.id), ""
        side, _, name = label.name.partition(" ")
        return next((each for each in library if each.name == name), replace(label, groups=())), f"{side} "

    origins = [origin(label) for label in table]
    held = {source.id for source, _ in origins}
    broken = {plain_name(group) for label in library if partial and label.id not in held for group in label.groups}
    return LabelTable(
        replace(label, groups=tuple(side + group for group in source.groups if plain_name(group) not in broken))
        for label, (source, side) in zip(table, origins, strict=True)
    )


def reported_volume_mm3(structure: Mapping[str, Any]) -> float:
    """Return the volume that totals and tables use of a structure in run.json: the soft one, where it has one."""
    soft = structure.get("soft_volume_mm3")
    return float(structure["volume_mm3"] if soft is None else soft)


def total_rows(record: Mapping[str, Any], table: LabelTable) -> list[tuple[str, float | None]]:
    """Return the rows of totals.csv from run.json's content. A group or pair that the scan cuts off has no volume."""
    volumes = {row["label"]: reported_volume_mm3(row) for row in record["structures"]}
    cut_mm3 = _cut_off_mm3(record)
    rows: list[tuple[str, float | None]] = []
    for total in define_totals(table):
        volume = _volume(total, volumes, record)
        if volume is not None and (total.kind == LABELLED or _is_negligible(cut_mm3, total, volume)):
            rows.append((total.name, round(volume, 3)))
        else:
            rows.append((total.name, None))
    return rows


def measurements(record: Mapping[str, Any], table: LabelTable) -> list[float | None]:
    """Return the volumes in mm³ of `define_totals(table)` and then of `table`, with None for what is no measurement.

    That is everything in a failed run; a structure that failed, was cut off or was not found; and a total of which
    such a structure is part. One that was cut off or not found spoils a total only if it would have mattered to it:
    libraries hold specks and slivers, such as a fifth ventricle, that most people lack.
    """
    totals, rows = define_totals(table), record["structures"]
    if record["quality"]["status"] == "fail":
        return [None] * (len(totals) + len(table))
    volumes = {row["label"]: reported_volume_mm3(row) for row in rows}
    failed = {row["label"] for row in rows if row["flag"] == "fail"}
    missing_mm3 = {row["label"]: row.get("library_min_mm3") or 0.0 for row in rows if not row["voxels"]}
    lacking_mm3 = missing_mm3 | _cut_off_mm3(record)

    def of_total(total: Total) -> float | None:
        volume = _volume(total, volumes, record)
        is_known = volume and failed.isdisjoint(total.labels) and _is_negligible(lacking_mm3, total, volume)
        return volume if is_known else None

    unmeasured = failed | lacking_mm3.keys()
    return [*map(of_total, totals), *(None if label.id in unmeasured else volumes.get(label.id) for label in table)]


def _volume(total: Total, volumes: Mapping[int, float], record: Mapping[str, Any]) -> float | None:
    if total.kind == INTRACRANIAL:
        return record.get("details", {}).get(INTRACRANIAL, {}).get("volume_mm3")
    return sum(volumes.get(label, 0.0) for label in total.labels)


def _is_negligible(lacking_mm3: Mapping[int, float], total: Total, volume_mm3: float) -> bool:
    return sum(lacking_mm3[label] for label in lacking_mm3.keys() & total.labels) <= _NEGLIGIBLE_SHARE * volume_mm3


def _cut_off_mm3(record: Mapping[str, Any]) -> dict[int, float]:
    """Return, for each structure that is cut off, what it may lack: its largest volume in any atlas."""
    findings = record["quality"]["findings"]
    cut = {label for finding in findings if finding.get("code") == _CUT_OFF for label in finding["labels"]}
    largest_mm3 = {row["label"]: row.get("library_max_mm3") for row in record["structures"]}
    return {label: largest_mm3.get(label) or math.inf for label in cut}
