"""Whole heads against the stripped MICCAI atlases: brain masks, labels, FreeSurfer's storage, and tissue classes."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from Benchmarks.data import data_folder, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import segment
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.preprocessing.prepare import strip_and_refine

Row = list[object]

_TISSUES = {
    "cerebral white matter": (WHITE, (44, 45)),
    "cortex": (GREY, range(100, 208)),
    "lateral ventricle": (CSF, (51, 52)),
}


def head_rows(names: Sequence[str], backend: Backend) -> Iterator[Row]:
    import nibabel

    for name in names:
        path, reference = data_folder() / f"heads/{name}.mgz", data_folder() / f"heads/{name}_brain.nii.gz"
        own = segment(path, library_path(), threads=backend.threads)
        grid, ids = own.scan.grid, own.labels.voxels
        brain = read_label_map(reference)
        brain = on_grid(LabelMap(brain.voxels != 0, brain.grid), grid, backend)
        masked = segment(path, library_path(), mask=reference, threads=backend.threads)
        with tempfile.TemporaryDirectory() as folder:
            copy = conformed(own.scan, backend)
            nibabel.save(nibabel.MGHImage(copy.voxels.astype(np.uint8), copy.grid.index2world), Path(folder) / "a.mgz")
            stored = segment(Path(folder) / "a.mgz", library_path(), threads=backend.threads)
        stored_ids = on_grid(stored.labels, grid, backend).voxels
        yield [
            name,
            dice_by_label(own.images["brain_mask"].voxels, brain.voxels)[1],
            group_dice(ids, masked.labels.voxels, "subcortical"),
            group_dice(stored_ids, ids, "subcortical"),
            group_dice(stored_ids, masked.labels.voxels, "subcortical"),
            own.status,
        ]


def conformed(scan: Scan, backend: Backend) -> Scan:
    """Return a scan as FreeSurfer stores it: 256 voxels of 1 mm each way, on LIA axes, from 0 to 255."""
    index2world = np.array([[-1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    index2world[:3, 3] = scan.grid.centre - index2world[:3, :3] @ np.full(3, 128)
    copy = warp_scan(scan, Grid((256, 256, 256), index2world), backend=backend)
    return copy.with_voxels(np.round(np.clip(copy.voxels * (255 / np.percentile(scan.voxels, 99.9)), 0, 255)))


def tissue_rows(names: Sequence[str], backend: Backend) -> Iterator[Row]:
    library = AtlasLibrary(library_path())
    settings = Settings.recipe("autoseg").with_values({"preparation.common_space": False})
    for name in names:
        scan, job, ids = read_scan(scan_path(name)), make_job(library, settings, backend), truth(name)
        strip_and_refine(Subject(scan.canonical()), job, Progress())
        classes = on_grid(job.log.images["tissues"], scan.grid, backend).voxels
        yield [name, *(float(np.mean(classes[np.isin(ids, group)] == tissue)) for tissue, group in _TISSUES.values())]


def with_mean(rows: Iterator[Row]) -> Iterator[Row]:
    seen = []
    for row in rows:
        seen.append(row[1:])
        yield row
    yield ["mean", *(float(np.mean(np.array(c))) if isinstance(c[0], float) else "" for c in zip(*seen, strict=True))]


def main() -> None:
    heads = sorted(path.stem for path in (data_folder() / "heads").glob("*.mgz"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="+", default=[*heads, *scan_ids()], choices=[*heads, *scan_ids()])
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    backend = Backend.choose("auto", arguments.threads)
    if chosen := [name for name in arguments.scans if name in heads]:
        header = (
            "head",
            "brain mask, Dice",
            "subcortical Dice against the run with the reference mask",
            "FreeSurfer's storage against the original",
            "FreeSurfer's storage against the run with the reference mask",
            "quality",
        )
        print_table(header, with_mean(head_rows(chosen, backend)))
    if chosen := [name for name in arguments.scans if name not in heads]:
        print_table(("scan", *(f"{name} in its class" for name in _TISSUES)), with_mean(tissue_rows(chosen, backend)))


if __name__ == "__main__":
    main()
