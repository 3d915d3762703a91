"""table.csv and table_normalized.csv: one row a scan, and one column for each total and structure."""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.measures.totals import INTRACRANIAL, LABELLED, define_totals

LEADING_COLUMNS = ("scan", "subject", "session", "status", "rating")
_LONGEST_NAME_BYTES = 52  # SPSS takes 64, which leaves room for a label's id
_KEYWORDS = (
    "all and by eq ge gt le lt ne not or to with "  # SPSS
    "if else repeat while function for in next break true false null inf nan na"  # R
)
_TOTAL_KINDS = (LABELLED, INTRACRANIAL, "group", "pair")


class WideTable:
    """Collects the scans of a study. Their tables may differ: columns are matched by name."""

    def __init__(self) -> None:
        self._columns = {LABELLED: (0, LABELLED), INTRACRANIAL: (1, INTRACRANIAL)}  # rank and spelling, by lower case
        self._rows: list[tuple[Sequence[object], tuple[str, ...], np.ndarray]] = []

    def add(
        self, leading: Sequence[object], table: LabelTable | None = None, values: Sequence[float | None] = ()
    ) -> None:
        """Add a scan's `LEADING_COLUMNS`, and its `measurements` of a table if it has any."""
        columns = {} if table is None else _columns(table)
        self._columns = {**self._columns, **columns, **self._columns}
        self._rows.append((leading, tuple(columns) if values else (), np.array(values, np.float64)))

    def write(self, volumes: Path, shares: Path) -> None:
        keys = sorted(self._columns, key=lambda key: self._columns[key][0])
        place = {key: column for column, key in enumerate(keys)}
        matrix = np.full((len(self._rows), len(keys)), np.nan)
        for index, (_, columns, values) in enumerate(self._rows):
            matrix[index, [place[key] for key in columns]] = values
        header = [*LEADING_COLUMNS, *(self._columns[key][1] for key in keys)]
        for path, figures in ((volumes, matrix.round(3)), (shares, (matrix / matrix[:, [1]]).round(12))):
            cells = np.where(np.isfinite(figures), figures, np.array(None))
            write_csv(path, header, ([*row[0], *each.tolist()] for row, each in zip(self._rows, cells, strict=True)))


def column_name(name: str) -> str:
    """Return a name as R, SPSS and pandas take it unchanged: `X3rd_Ventricle` for '3rd Ventricle'."""
    plain = re.sub(r"[\W_]+", "_", name).encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore").strip("_")
    return plain if plain[:1].isalpha() and plain.lower() not in _KEYWORDS.split() else f"X{plain}"


@functools.lru_cache(maxsize=8)
def _columns(table: LabelTable) -> Mapping[str, tuple[int, str]]:
    """Names that would agree are told apart by a structure's id, or by a total's kind."""
    wanted = [(_TOTAL_KINDS.index(total.kind), column_name(total.name), total.kind) for total in define_totals(table)]
    wanted += [(len(_TOTAL_KINDS), column_name(label.name), str(label.id)) for label in table]
    names = [name.lower() for name in (*LEADING_COLUMNS, *(name for _, name, _ in wanted))]
    columns: dict[str, tuple[int, str]] = {}
    for rank, name, mark in wanted:
        shared = name != mark and names.count(name.lower()) > 1
        while shared or name.lower() in columns:
            name, shared = f"{name}_{mark}", False
        columns[name.lower()] = rank, name
    return columns
