"""Each structure's volume and confidence, on the input's grid."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.images import LabelMap, Scan


@dataclass(frozen=True)
class Structure:
    """One row of volumes.csv. `confidence` is the mean over its voxels; the library's range is over its atlases."""

    label: int
    name: str
    voxels: int
    volume_mm3: float
    confidence: float
    library_min_mm3: float
    library_max_mm3: float
    flag: Literal["ok", "warn", "fail"] = "ok"
    expected_dice: float | None = None


def measure_structures(codes: LabelMap, confidence: Scan, job: Job) -> list[Structure]:
    """Return the figures of every structure that was asked for and that some atlas in use has, found or not."""
    table = job.library.table
    labelled = codes.voxels != 0
    found = codes.voxels[labelled]
    counts = np.bincount(found, minlength=table.code_count)
    sums = np.bincount(found, confidence.voxels[labelled], minlength=table.code_count)
    volumes = np.array([job.library.summary(name).volumes_mm3 for name in job.library.ids])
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
                )
            )
    return structures
