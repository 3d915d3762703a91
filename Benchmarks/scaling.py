"""How the cost of `default` grows with ten times the atlases, the voxels and the labels."""

from __future__ import annotations

import argparse
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from Benchmarks.data import library_path, scan_path
from Benchmarks.processes import Cost, segment_cost
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, read_scan
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend

FACTOR = 10
FINE_MM = FACTOR ** (-1 / 3)
BACKEND = Backend.choose()


def linked(folder: Path, ids: list[str], copies: int = 1) -> Path:
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
        for name in ids:
            for copy in range(copies):
                (folder / kind / f"{name}-{copy}.nii.gz").symlink_to(library_path() / kind / f"{name}.nii.gz")
    shutil.copyfile(library_path() / "labels.tsv", folder / "labels.tsv")
    return folder


def write_fine_scan(source: Path, target: Path) -> Path:
    scan = read_scan(source)
    fine = warp_scan(scan, scan.grid.with_spacing(FINE_MM), backend=BACKEND)
    write_volume(fine.with_voxels(np.round(fine.voxels)), target)
    return target


def rewritten(folder: Path, ids: list[str], change: Callable[[LabelMap], LabelMap]) -> Path:
    for path in list((linked(folder, ids) / "labels").iterdir()):
        labels = change(read_label_map(path))
        path.unlink()
        write_volume(labels, path)
    return folder


def fine_library(folder: Path, ids: list[str]) -> Path:
    rewritten(folder, ids, lambda labels: warp_labels(labels, labels.grid.with_spacing(FINE_MM), backend=BACKEND))
    for path in list((folder / "images").iterdir()):
        source = path.resolve()
        path.unlink()
        write_fine_scan(source, path)
    return folder


def sliced(labels: LabelMap) -> LabelMap:
    """Cut each structure into ten, from back to front."""
    ids = labels.voxels.astype(np.int32)
    starts, lengths = np.zeros(ids.max() + 1, np.int32), np.ones(ids.max() + 1, np.int32)
    for number, box in enumerate(ndimage.find_objects(ids), start=1):
        if box:
            starts[number], lengths[number] = box[1].start, box[1].stop - box[1].start
    parts = FACTOR * (np.arange(ids.shape[1])[:, None] - starts[ids]) // lengths[ids]
    return labels.with_voxels(np.where(ids > 0, FACTOR * ids + parts, 0))


def many_labels(folder: Path, ids: list[str]) -> Path:
    table = AtlasLibrary(library_path()).table
    parts = (Label(FACTOR * label.id + n, f"{label.name} {n}") for label in table for n in range(FACTOR))
    write_label_table(LabelTable(parts), rewritten(folder, ids, sliced) / "labels.tsv")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atlases", type=int, default=15, help="how many atlases the voxel and label cases use")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    everyone, scan = list(AtlasLibrary(library_path()).ids), scan_path("1003")
    ids = everyone[: args.atlases]

    def warm_cost(scan: Path, library: Path) -> Cost:
        opened = AtlasLibrary(library)
        opened.prepare(BACKEND)
        # Fills the caches of each atlas, at little cost.
        segment_cost(scan, library, "--set", "selection.count=1", "--set", "selection.mirror=false")
        return segment_cost(scan, library, "--threads", args.threads)[0]

    def row(name: str, cost: Cost, base: Cost) -> list[object]:
        return [name, *(f"{x:.1f}" for x in (base.seconds, cost.seconds, cost.seconds / base.seconds, cost.peak_gb))]

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        whole, few = warm_cost(scan, library_path()), warm_cost(scan, linked(folder / "few", ids))
        fine_scan = write_fine_scan(scan, folder / "fine.nii.gz")
        cases = [
            (f"{FACTOR * len(everyone)} atlases", scan, linked(folder / "many", everyone, FACTOR), whole),
            (f"scan and {len(ids)} atlases at 0.46 mm", fine_scan, fine_library(folder / "fine", ids), few),
            (f"{len(ids)} atlases with ten times the labels", scan, many_labels(folder / "labels", ids), few),
        ]
        header = ["case", "before, s", "after, s", "ratio (target 12)", "peak GB"]
        print_table(header, (row(name, warm_cost(image, library), base) for name, image, library, base in cases))


if __name__ == "__main__":
    main()
