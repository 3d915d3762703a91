"""Table nodes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import slicer
import vtk

Row = Mapping[str, Any]


def fill_table(node: slicer.vtkMRMLTableNode, columns: Mapping[str, type], rows: Sequence[Row]) -> None:
    """Replace a table's content. `columns` gives each name's type: int, float or str. A missing float is NaN."""
    was_modifying = node.StartModify()
    node.RemoveAllColumns()
    for name, kind in columns.items():
        array = {int: vtk.vtkLongLongArray, float: vtk.vtkDoubleArray, str: vtk.vtkStringArray}[kind]()
        array.SetName(name)
        for row in rows:
            value = row.get(name)
            array.InsertNextValue((math.nan if kind is float else kind()) if value in (None, "") else kind(value))
        node.AddColumn(array)
    node.SetUseColumnTitleAsColumnHeader(True)
    node.SetLocked(True)
    node.EndModify(was_modifying)


def table_rows(node: slicer.vtkMRMLTableNode) -> list[dict[str, Any]]:
    table = node.GetTable()
    columns = [table.GetColumn(index) for index in range(table.GetNumberOfColumns())]
    return [{column.GetName(): column.GetValue(row) for column in columns} for row in range(table.GetNumberOfRows())]
