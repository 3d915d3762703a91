"""The optional output probabilities/: one image for each chosen structure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.context import Job, Labelling
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.soft_volumes import probability_of
from MultiAtlasSegLib.pipeline.sections import OutputOptions

FOLDER, _EVERY_STRUCTURE = "probabilities", "all"


@dataclass(frozen=True, eq=False)
class Probability:
    """One structure's probabilities, kept in their box of the working grid. `within` is 1 where the input counts."""

    boxed: Scan
    within: Scan
    backend: Backend

    def image(self) -> Scan:
        """Return them on the input's grid."""
        scan = on_grid(self.boxed, self.within.grid, self.backend)
        return scan.with_voxels(np.clip(scan.voxels * self.within.voxels, 0, 1))

    def write(self, path: Path) -> None:
        write_volume(self.image(), path)


def requested_codes(job: Job) -> list[int]:
    """Return the structures that `output.probabilities` names. An unknown one is refused."""
    table, text = job.library.table, job.settings.options(OutputOptions).probabilities
    labelled = [code for code in job.structures or range(1, table.code_count) if code not in table.ignored_codes]
    if text.strip().lower() == _EVERY_STRUCTURE:
        return labelled
    codes = sorted({table.code(table.find(name).id) for name in text.split(";") if name.strip()})
    if missing := [table.by_code(code).name for code in codes if code not in labelled]:
        raise SettingsError(f"there are no probabilities of {', '.join(missing)}, which this run does not label.")
    return codes


def probabilities_of(labelling: Labelling, within: Scan) -> dict[int, Probability]:
    """Return the requested structures' probabilities, by id."""
    job, fused, found = labelling.job, labelling.fused, {}
    for code in requested_codes(job):
        box = bounding_box((fused.labels == code) | (fused.runner_up == code), margin=1) or (slice(0, 1),) * 3
        boxed = Scan(probability_of(fused, code, box), labelling.subject.scan.grid.cropped(box))
        found[job.library.table.by_code(code).id] = Probability(boxed, within, job.backend)
    return found


def probability_files(probabilities: Mapping[int, Probability], table: LabelTable) -> dict[str, Probability]:
    """Name each image by its structure's id and name, as in probabilities/48_Left_Hippocampus.nii.gz."""
    return {
        f"{FOLDER}/{label.id}_{re.sub(r'[^A-Za-z0-9]+', '_', label.name).strip('_')[:80]}.nii.gz": each
        for label in table
        if (each := probabilities.get(label.id))
    }
