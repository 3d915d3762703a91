"""tissue_volumes.csv: the three tissues in the whole brain and in each structure, the parcellation of Wang et al."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import WHITE, LabelTable
from MultiAtlasSegLib.io.tables import write_csv

_COLUMNS = ("label", "name", "csf_mm3", "grey_mm3", "white_mm3")


def log_tissue_volumes(codes: LabelMap, tissues: LabelMap, job: Job) -> None:
    table = job.library.table
    rows = tissue_rows(codes, tissues, table, sorted(job.structures) or range(1, table.code_count))
    job.log.details["tissue_volumes"] = dict(zip(_COLUMNS[2:], rows[0][2:], strict=True))
    job.log.files["tissue_volumes.csv"] = partial(write_tissue_volumes, rows)


def tissue_rows(
    codes: LabelMap, tissues: LabelMap, table: LabelTable, wanted: Iterable[int]
) -> list[tuple[object, ...]]:
    """Both maps lie on one grid. The first row, which has no label, is the whole brain. `wanted` are codes."""
    brain = tissues.voxels != 0
    cells = codes.voxels[brain].astype(np.intp) * WHITE + tissues.voxels[brain] - 1
    volumes = np.bincount(cells, minlength=table.code_count * WHITE).reshape(-1, WHITE) * codes.grid.voxel_volume_mm3
    rows = [(table.by_code(code).id, table.by_code(code).name, *volumes[code].round(3).tolist()) for code in wanted]
    return [("", "Whole brain", *volumes.sum(axis=0).round(3).tolist()), *rows]


def write_tissue_volumes(rows: Iterable[Sequence[object]], path: Path) -> None:
    write_csv(path, _COLUMNS, rows)
