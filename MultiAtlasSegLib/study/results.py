"""The results of a finished batch, for a viewer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.rows import optional_package
from MultiAtlasSegLib.io.files import reading
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.study.bids import derivative_name

SCAN_COLUMNS = ("scan", "status", "source", "labels", "findings")
_TEXT_COLUMNS: tuple[str, ...] = ("scan", "subject", "session", "status", "rating", "name", "image", "findings")
_TEXT_COLUMNS += ("from_scan", "to_scan", "from_session", "to_session")
_WORST_FIRST = ("error", "refused", "fail", "warn", "ok")


@dataclass(frozen=True)
class ListedResult:
    """`scan` is None for DICOM, whose path may name the patient. `folder` is None where there is no result."""

    name: str
    status: str
    cause: str
    scan: Path | None
    folder: Path | None
    bids: bool

    def names(self, name: str) -> str:
        """Return what one of `segment`'s outputs, such as `run.json`, is called in `folder`."""
        if not self.bids or self.scan is None:
            return name
        return derivative_name(self.name, self.scan.name.rpartition("_")[2].partition(".")[0], name)


def read_dataframe(folder: Path, name: str) -> Any:
    """Return one of a study's or a result's tables as a pandas DataFrame. Names stay text, also `007` and `NA`."""
    path = folder / f"{name.removesuffix('.csv')}.csv"
    with reading(path):
        pandas = optional_package("pandas")
        return pandas.read_csv(path, dtype=dict.fromkeys(_TEXT_COLUMNS, str), keep_default_na=False, na_values=[""])


def list_results(output: Path) -> list[ListedResult]:
    """Return every scan of the batch in a folder, worst first."""
    if not (output / "scans.csv").is_file():
        raise InputError(f"{output} holds no finished batch: it has no scans.csv. Run the batch to its end.")
    rows = read_csv(output / "scans.csv")
    if any(not row.keys() >= set(SCAN_COLUMNS) or row["status"] not in _WORST_FIRST for row in rows):
        raise InputError(f"{output / 'scans.csv'} is not as a batch wrote it. Run the batch again to restore it.")
    return [
        ListedResult(
            row["scan"],
            row["status"],
            row["findings"],
            scan=Path(row["source"]) if row["source"] else None,
            folder=(output / row["labels"]).parent if row["labels"] else None,
            bids=row["labels"].endswith("_dseg.seg.nrrd"),
        )
        for row in sorted(rows, key=lambda row: _WORST_FIRST.index(row["status"]))
    ]
