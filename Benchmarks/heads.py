"""Whole heads against the stripped MICCAI atlases: masks, labels, other sizes, intracranial volume, tissue classes."""

from __future__ import annotations

import argparse
import itertools
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from Benchmarks.data import data_folder, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.known_changes import with_atrophy
from Benchmarks.tables import print_table
from MultiAtlasSegLib import segment
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import Grid, affine_through
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.morphology import distance_mm
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.rigid import rotation_by
from MultiAtlasSegLib.imaging.warping import warp_scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.intracranial.measure import measure_intracranial
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.preprocessing.prepare import strip_and_refine

Row = list[object]

_FIVE = ("1000", "1001", "1002", "1006", "1007")
_TABLES = ("masks", "sizes", "intracranial", "tissues")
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


def other_heads() -> Iterator[tuple[str, Scan]]:
    """Yield the heads that have no reference mask."""
    for path in sorted((data_folder() / "contrasts").glob("*.nii.gz")):
        yield path.name.removesuffix(".nii.gz"), read_scan(path)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(data_folder() / "dicom/t1-series.tar.xz") as archive:
        archive.extractall(folder, filter="data")
        yield "dicom", read_scan(folder)


def intracranial_rows(names: Sequence[str], backend: Backend) -> Iterator[Row]:
    library = AtlasLibrary(library_path()).subset(only=_FIVE)

    def millilitres(scan: Scan) -> float:
        job = make_job(library, Settings(), backend)
        measure_intracranial(scan, None, job, Progress())
        return float(job.log.details["intracranial"]["volume_mm3"] or np.nan) / 1000

    masked = ((name, read_scan(data_folder() / f"heads/{name}.mgz")) for name in names)
    for name, scan in itertools.chain(masked, other_heads()):
        result = segment(scan, library, settings="fast", threads=backend.threads)
        volume = (result.record["details"]["intracranial"]["volume_mm3"] or np.nan) / 1000
        ids, brain = result.labels.voxels, result.images["brain_mask"]
        if name in names:
            brain = read_label_map(data_folder() / f"heads/{name}_brain.nii.gz")
        inside = on_grid(LabelMap(brain.voxels != 0, brain.grid), scan.grid, backend).voxels != 0
        if name not in names:  # the product's mask has a margin of 1 mm
            inside = distance_mm(~inside, scan.grid) > 1 + scan.grid.spacing_mm.min() / 2
        fluid = float(np.median(scan.voxels[np.isin(ids, _TISSUES["lateral ventricle"][1])]))
        copies = with_atrophy(scan, inside, fluid, 0.95), turned(scan, backend), conformed(scan, backend)
        changes = (100 * (millilitres(copy) / volume - 1) for copy in copies)
        yield [name, round(volume), np.count_nonzero(ids) * scan.grid.voxel_volume_mm3 / 1000 / volume, *changes]


def turned(scan: Scan, backend: Backend) -> Scan:
    """Return a scan on voxels of 1.5 mm, whose axes are turned by 11 degrees."""
    linear = 1.5 * rotation_by(np.radians([8, -5, 6]))
    return warp_scan(scan, Grid((180,) * 3, affine_through(linear, (90,) * 3, scan.grid.centre)), backend=backend)


def size_rows(backend: Backend) -> Iterator[Row]:
    """Label one head with its voxels declared smaller and larger. A change of 2% shows what chance alone does."""
    scan, usual = read_scan(data_folder() / "contrasts/a_T1.nii.gz"), None
    for factor in (1, 0.98, 0.5, 0.74, 2):
        grid = Grid(scan.grid.shape, np.diag([factor, factor, factor, 1]) @ scan.grid.index2world)
        result = segment(Scan(scan.voxels, grid), library_path(), only=_FIVE, threads=backend.threads)
        usual = usual or result
        masks = (each.images["brain_mask"].voxels for each in (result, usual))
        groups = (group_dice(result.labels.voxels, usual.labels.voxels, name) for name in ("subcortical", "all"))
        yield [f"{factor:g}", dice_by_label(*masks)[1], *groups, result.status]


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
    parser.add_argument("--tables", nargs="+", default=_TABLES, choices=_TABLES)
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    backend = Backend.choose("auto", arguments.threads)
    chosen = [name for name in arguments.scans if name in heads]
    if chosen and "masks" in arguments.tables:
        header = (
            "head",
            "brain mask, Dice",
            "subcortical Dice against the run with the reference mask",
            "FreeSurfer's storage against the original",
            "FreeSurfer's storage against the run with the reference mask",
            "quality",
        )
        print_table(header, with_mean(head_rows(chosen, backend)))
    if "sizes" in arguments.tables:
        print_table(("length", "brain mask, Dice with length 1", "subcortical", "all", "quality"), size_rows(backend))
    if "intracranial" in arguments.tables:
        changes = (f"change in %, {how}" for how in ("brain shrunk by 14%", "turned, 1.5 mm", "FreeSurfer's storage"))
        print_table(("head", "intracranial ml", "labelled share", *changes), intracranial_rows(chosen, backend))
    if (chosen := [name for name in arguments.scans if name not in heads]) and "tissues" in arguments.tables:
        print_table(("scan", *(f"{name} in its class" for name in _TISSUES)), with_mean(tissue_rows(chosen, backend)))


if __name__ == "__main__":
    main()
