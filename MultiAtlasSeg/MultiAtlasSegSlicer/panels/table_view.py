"""Rows of a table node in a QTableWidget, sorted by their values and not by their text."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import qt

from MultiAtlasSegSlicer.nodes.tables import Row
from MultiAtlasSegSlicer.panels.section import Section


def is_missing(value: object) -> bool:
    return value is None or value == "" or (isinstance(value, float) and math.isnan(value))


class TableView:
    """Shows those of `headings`' columns that hold something. `rows` is in the order shown."""

    def __init__(
        self,
        section: Section,
        table: qt.QTableWidget,
        headings: Mapping[str, str],
        resorted: Callable[[], None] = lambda: None,
    ) -> None:
        self.rows: list[Row] = []
        self._table, self._headings, self._resorted = table, headings, resorted
        self._columns: list[str] = []
        self._rising: str | None = None
        self._table.verticalHeader().visible = False
        section.on(self._table.horizontalHeader(), "sectionClicked(int)", self._sort)

    def show(self, rows: Sequence[Row]) -> None:
        self.rows, self._rising = list(rows), None
        self._columns = [name for name in self._headings if not all(is_missing(row.get(name)) for row in rows)]
        self._table.clearSelection()
        self._table.rowCount, self._table.columnCount = len(rows), len(self._columns)
        self._table.setHorizontalHeaderLabels([self._headings[name] for name in self._columns])
        for place, row in enumerate(rows):
            for column, name in enumerate(self._columns):
                self._table.setItem(place, column, qt.QTableWidgetItem(_text(row.get(name))))
        self._table.resizeColumnsToContents()
        self._table.resizeRowsToContents()

    def _sort(self, column: int) -> None:
        """A second click on a heading turns the order round. Empty cells stay last."""
        name = self._columns[column]
        falling = self._rising == name
        filled = sorted((row for row in self.rows if not is_missing(row[name])), key=lambda row: row[name])
        self.show((filled[::-1] if falling else filled) + [row for row in self.rows if is_missing(row[name])])
        self._rising = None if falling else name
        self._resorted()


def _text(value: object) -> str:
    if is_missing(value):
        return ""
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.1f}" if abs(value) >= 10 else f"{value:.3f}"
    return str(value)
