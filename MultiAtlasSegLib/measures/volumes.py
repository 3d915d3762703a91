"""Each structure's volumes and confidence."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.images import LabelMap, Scan


@dataclass(frozen=True)
class Structure:
    """One row of volumes.csv. `confidence` is the mean over its voxels; the library's range is over its atlases.

    `volume_mm3` counts voxels, and `soft_volume_mm3` adds up probabilities. `lesion_mm3` is what the structure would
    have covered of the lesion; None where none was given. One that is `edited` was corrected by hand.
    """

    label: int
    name: str
    voxels: int
    volume_mm3: float
    confidence: float
    library_min_mm3: float
    library_max_mm3: float
    flag: Literal["ok", "warn", "fail"] = "ok"
    expected_dice: float | None = None
    soft_volume_mm3: float | None = None
    lesion_mm3: float | None = None
    edited: bool = False


def library_volumes_mm3(job: Job) -> np.ndarray:
    """Return the atlases' volumes, of shape (atlases, codes). What one did not trace whole has the others' median.

    That is a structure that it left untraced; or, if it has ignored voxels, one smaller than in any atlas without.
    """
    library, tracing = job.library, job.library.tracing(job.backend)
    summaries = [library.summary(name) for name in library.ids]
    volumes_mm3 = np.array([summary.volumes_mm3 for summary in summaries])
    has_ignored = np.array([summary.has_ignored for summary in summaries])
    is_partial = np.zeros(volumes_mm3.shape, bool)
    if not has_ignored.all():
        whole_mm3 = np.where(volumes_mm3 > 0, volumes_mm3, np.nan)[~has_ignored]
        is_partial[has_ignored] = volumes_mm3[has_ignored] < np.fmin.reduce(whole_mm3)
    for row, name in zip(is_partial, library.ids, strict=True):
        row[list(tracing.abstains_on(name))] = True
    for code in np.flatnonzero(is_partial.any(axis=0)):
        column, partial = volumes_mm3[:, code], is_partial[:, code]
        if (traced := column[~partial & (column > 0)]).size:
            column[partial] = np.median(traced)
    return volumes_mm3


def measure_structures(
    codes: LabelMap, confidence: Scan, job: Job, *, soft_mm3: np.ndarray, lesion_mm3: np.ndarray | None = None
) -> list[Structure]:
    """Return the figures of every structure that was asked for and that some atlas in use has, found or not.

    `codes` and `confidence` lie on the input's grid. The arrays are indexed by code.
    """
    table = job.library.table
    labelled = codes.voxels != 0
    found = codes.voxels[labelled]
    counts = np.bincount(found, minlength=table.code_count)
    sums = np.bincount(found, confidence.voxels[labelled], minlength=table.code_count)
    volumes = library_volumes_mm3(job)
    structures = []
    for code in sorted(job.structures) or range(1, table.code_count):
        label, known = table.by_code(code), volumes[:, code][volumes[:, code] > 0]
        if known.size or counts[code] or job.structures:
            structures.append(
                Structure(
                    label=label.id,
                    name=label.name,
                    voxels=int(counts[code]),
                    volume_mm3=float(counts[code] * codes.grid.voxel_volume_mm3),
                    confidence=float(sums[code] / max(counts[code], 1)),
                    library_min_mm3=float(known.min()) if known.size else 0.0,
                    library_max_mm3=float(known.max()) if known.size else 0.0,
                    soft_volume_mm3=float(soft_mm3[code]) if counts[code] else 0.0,
                    lesion_mm3=None if lesion_mm3 is None else float(lesion_mm3[code]),
                )
            )
    return structures
