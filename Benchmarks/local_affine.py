"""Local affine registration and demons beside their baseline, one atlas at a time, as in Lin et al.'s two tables."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence

import numpy as np

from Benchmarks.data import group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan, segment
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.kernels.backend import Backend

METHODS = ("demons", "local-affine-demons")
STRUCTURES = {"caudate": (36, 37), "putamen": (57, 58), "pallidum": (55, 56), "hippocampus": (47, 48)}
HARMONICS_MM = ((3.0, 120.0), (4.0, 80.0), (6.0, 100.0))  # amplitude and wavelength
PAPER = {"harmonic": ("0.986", "0.990", "0.992", "0.993"), "real": ("0.766", "0.707", "0.282", "0.775")}


def harmonic(grid: Grid, amplitude_mm: float, wavelength_mm: float) -> Transform:
    """Along each axis, a displacement that is a product of waves along the other two."""
    control = grid.coarsened(2)
    x, y, z = (
        np.moveaxis(control.to_world(np.moveaxis(np.indices(control.shape), 0, -1)), -1, 0) * 2 * np.pi / wavelength_mm
    )
    waves = np.stack([np.sin(y) * np.cos(z), np.sin(z) * np.cos(x), np.sin(x) * np.cos(y)])
    return Transform(displacement=DisplacementField(amplitude_mm * waves, control))


def with_bias(scan: Scan) -> Scan:
    """Multiply by a smooth field that runs from 0.6 to 1.67 over the brain."""
    brain = np.nonzero(scan.voxels)
    x, y, z = (2 * (indices - indices.min()) / np.ptp(indices) - 1 for indices in brain)
    field = x + 0.6 * z - 0.7 * y * z + 0.6 * np.cos(2.5 * y)
    voxels = scan.voxels.copy()
    voxels[brain] *= 0.6 ** (1 - 2 * (field - field.min()) / np.ptp(field))
    return scan.with_voxels(voxels)


def measure(scan: Scan, reference: np.ndarray, atlas: AtlasLibrary, method: str) -> list[float]:
    """Dice of each structure and of the subcortical group, then the CPU seconds of the whole run."""
    settings = Settings.recipe("local-affine-demons").with_values({"registration.method": method})
    start = time.process_time()
    labels = segment(scan, atlas, settings=settings, threads=1).labels.voxels
    seconds = time.process_time() - start
    dice = dice_by_label(labels, reference)
    means = [float(np.mean([dice[label] for label in sides])) for sides in STRUCTURES.values()]
    return [*means, group_dice(labels, reference, "subcortical"), seconds]


def known_deformations(library: AtlasLibrary) -> list[list[object]]:
    backend, rows = Backend.choose(threads=1), []
    for name, (amplitude_mm, wavelength_mm) in zip(library.ids, HARMONICS_MM, strict=False):
        files = library.atlas_files(name)
        image, labels = read_scan(files.image), read_label_map(files.labels)
        deformation = harmonic(image.grid, amplitude_mm, wavelength_mm)
        scan = warp_scan(image, image.grid, deformation, backend=backend)
        reference = warp_labels(labels, image.grid, deformation, backend=backend).voxels
        for method in ("affine", *METHODS):
            figures = measure(scan, reference, library.subset(only=[name]), method)
            rows.append([f"{name}, {amplitude_mm:g} mm, wavelength {wavelength_mm:g} mm", method, *figures])
    return [*rows, ["the paper's", METHODS[1], *PAPER["harmonic"], "", ""]]


def real_pairs(library: AtlasLibrary, scans: Sequence[str]) -> list[list[object]]:
    """Each scan is paired with another atlas, in the order of their ids."""
    figures: dict[tuple[str, str], list[list[float]]] = {}
    for scan_id in scans:
        scan, reference = read_scan(scan_path(scan_id)), truth(scan_id)
        atlas = library.subset(only=[library.ids[scan_ids().index(scan_id) % len(library)]])
        for case, image in (("plain", scan), ("bias field", with_bias(scan))):
            for method in METHODS:
                figures.setdefault((case, method), []).append(measure(image, reference, atlas, method))
    rows = [[*key, *np.mean(values, axis=0).tolist()] for key, values in figures.items()]
    return [*rows, ["the paper's", METHODS[1], *PAPER["real"], "", ""]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", nargs="*", help="test scans for the real pairs; all by default")
    scans = parser.parse_args().scans
    library = AtlasLibrary(library_path())
    library.prepare()
    columns = ["method", *STRUCTURES, "subcortical", "CPU s a run"]
    print_table(["atlas and deformation", *columns], known_deformations(library))
    print_table(["real pairs", *columns], real_pairs(library, scan_ids() if scans is None else scans))


if __name__ == "__main__":
    main()
