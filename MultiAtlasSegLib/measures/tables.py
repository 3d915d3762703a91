"""A result's tables as files. They are written from run.json's content, by `segment` and again by `measure`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_tables import label_cells, label_from_cells
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.measures.statistics import STATISTICS_COLUMNS
from MultiAtlasSegLib.measures.totals import TOTAL_COLUMNS, total_rows

VOLUME_COLUMNS = ("label", "name", "voxels", "volume_mm3", "confidence", "flag")
ADDED_COLUMNS = ("soft_volume_mm3", "expected_dice", "lesion_mm3", "edited")  # results of 0.1.0 lack these


def table_writers(record: Mapping[str, Any]) -> dict[str, Callable[[Path], None]]:
    """Return, by its file's name, a function that writes each table of a result."""
    tables: dict[str, tuple[Sequence[str], Sequence[Sequence[object]]]] = {
        "volumes.csv": ((*VOLUME_COLUMNS, *ADDED_COLUMNS), list(map(volume_cells, record["structures"]))),
        "totals.csv": (TOTAL_COLUMNS, total_rows(record, recorded_table(record))),
    }
    if record.get("statistics"):
        tables["statistics.csv"] = STATISTICS_COLUMNS, list(map(statistics_cells, record["statistics"]))
    return {name: functools.partial(write_csv, header=header, rows=rows) for name, (header, rows) in tables.items()}


def volume_cells(row: Mapping[str, Any]) -> Sequence[object]:
    """Return a row of volumes.csv from one of run.json's `structures`."""
    return (
        row["label"],
        row["name"],
        row["voxels"],
        round(row["volume_mm3"], 3),
        round(row["confidence"], 4),
        row["flag"],
        rounded(row.get("soft_volume_mm3"), 3),
        row.get("expected_dice"),
        rounded(row.get("lesion_mm3"), 3),
        int(row.get("edited", False)),
    )


def statistics_cells(row: Mapping[str, Any]) -> Sequence[object]:
    """Return a row of statistics.csv from one of run.json's `statistics`, with the seven digits of a float32."""
    values = (row.get(column) for column in STATISTICS_COLUMNS)
    return [float(f"{value:.7g}") if isinstance(value, float) else value for value in values]


def rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


def table_record(table: LabelTable) -> list[dict[str, str]]:
    """Return run.json's `label_table`: all of labels.tsv that a result needs to be measured without its library."""
    return [label_cells(replace(label, color=label.rgb, tissue=None, initial_ids=())) for label in table]


def recorded_table(record: Mapping[str, Any]) -> LabelTable:
    """Return the labels of run.json's `structures`. Version 0.1.0 recorded neither colours nor groups."""
    described = tuple(tuple(cells.items()) for cells in record.get("label_table", ()))
    return _table(tuple((row["label"], row["name"]) for row in record["structures"]), described)


@functools.lru_cache(maxsize=8)  # a study's results share a few tables
def _table(names: tuple[tuple[int, str], ...], described: tuple[tuple[tuple[str, str], ...], ...]) -> LabelTable:
    labels = {label.id: label for label in (label_from_cells(dict(cells)) for cells in described)}
    return LabelTable(replace(labels.get(label_id, Label(label_id, name)), name=name) for label_id, name in names)
