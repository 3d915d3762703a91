"""Labelling a test scan with the stages' own results at hand, for benchmarks that look inside a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib import AtlasLibrary, Settings
from MultiAtlasSegLib.context import Job, Labelling
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.labelling import make_job


def recipe_job(library: AtlasLibrary, recipe: str, ids: Sequence[int] = ()) -> Job:
    """A job on one thread, for the structures with these ids, or for all."""
    library.prepare()
    return make_job(library, Settings.recipe(recipe), Backend.choose(threads=1), [library.table.code(i) for i in ids])


def ids_on(grid: Grid, codes: np.ndarray, labelling: Labelling) -> LabelMap:
    """Bring codes from a labelling's working grid to the scan's own, as the library's ids."""
    job = labelling.job
    placed = on_grid(LabelMap(codes, labelling.subject.scan.grid), grid, job.backend)
    return placed.with_voxels(job.library.table.decode(placed.voxels))
