"""Tables in memory: sequences of dataclass rows, which pandas can take."""

import importlib
from collections.abc import Iterable
from dataclasses import asdict, fields
from types import ModuleType
from typing import Any, TypeVar

from MultiAtlasSegLib.core.errors import SettingsError

Row = TypeVar("Row")


class Rows(list[Row]):
    """A list of rows of one `kind`, a dataclass."""

    def __init__(self, kind: type[Any], rows: Iterable[Row] = ()) -> None:
        super().__init__(rows)
        self._columns = [member.name for member in fields(kind)]

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame, with a column for each field."""
        cells = [asdict(row) for row in list[Any](self)]
        return optional_package("pandas").DataFrame(cells, columns=self._columns)


def optional_package(name: str) -> ModuleType:
    """Import a package that only the conversions to its types need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise SettingsError(f"this conversion needs {name}. Install it: pip install {name}") from None
