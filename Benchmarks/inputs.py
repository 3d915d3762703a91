"""What a real scan's labels lose when the scan is stored, framed or acquired another way.

python -m Benchmarks.inputs [--scan ID] [--atlases N] [--threads N]
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from Benchmarks import data
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, segment
from MultiAtlasSegLib.core.progress import Progress


@dataclass(frozen=True)
class Variant:
    """`new2old` maps its indices to the clean scan's. `pose` moves it in the world."""

    name: str
    voxels: np.ndarray
    new2old: np.ndarray
    pose: np.ndarray
    suffix: str = ".nii"


def affine(matrix: np.ndarray, offset: tuple[float, ...] | np.ndarray = (0, 0, 0)) -> np.ndarray:
    return np.block([[matrix, np.reshape(offset, (3, 1))], [np.zeros(3), 1]])


def variants(voxels: np.ndarray, truth: np.ndarray, index2world: np.ndarray) -> Iterator[Variant]:
    same, shape = np.eye(4), np.array(voxels.shape)
    yield Variant("clean", voxels, same, same)

    reordered = affine(np.array([[0, 1, 0], [0, 0, 1], [-1, 0, 0]]), (0, 0, shape[2] - 1))
    stored = np.flip(voxels.transpose(2, 0, 1), 0) / voxels.max()
    yield Variant(
        "other axes, origin and scale, as .mgz", stored, reordered, affine(np.eye(3), (300, -200, 400)), ".mgz"
    )

    yield Variant(
        "60 mm of NaN around it", np.pad(voxels, 60, constant_values=np.nan), affine(np.eye(3), (-60,) * 3), same
    )

    spiked = voxels.copy()
    spiked.flat[np.random.default_rng(0).choice(voxels.size, 20)] = [1e7, -1e7] * 10
    yield Variant("20 extreme voxels", spiked, same, same)

    pitch = affine(Rotation.from_euler("x", 30, degrees=True).as_matrix())
    yield Variant("tilted 30 degrees in the header", voxels, same, pitch)

    turn = np.linalg.inv(index2world[:3, :3]) @ pitch[:3, :3].T @ index2world[:3, :3]
    tilted2old = affine(turn, (shape - 1) / 2 - turn @ (shape + 39) / 2)
    inside = ndimage.affine_transform(voxels > 0, tilted2old, output_shape=shape + 40, order=0)
    tilted = ndimage.affine_transform(voxels, tilted2old, output_shape=shape + 40).clip(1) * inside
    yield Variant("tilted 30 degrees in the voxels", tilted, tilted2old, pitch)

    up = int(np.argmax(np.abs(index2world[2, :3])))
    along = np.eye(3)[up]
    thick = ndimage.uniform_filter1d(voxels, 3, axis=up).take(range(1, shape[up], 3), axis=up)
    yield Variant("3 mm axial slices", thick, affine(np.diag(1 + 2 * along), along), same)

    first = int(np.nonzero(np.isin(truth, np.concatenate(data.group("subcortical"))))[up].mean()) - 30
    yield Variant(
        "a 60 mm axial slab", voxels.take(range(first, first + 60), axis=up), affine(np.eye(3), first * along), same
    )


def rows(scan_id: str, atlas_count: int, threads: int | None) -> Iterator[list[object]]:
    image = nibabel.Nifti1Image.from_filename(data.scan_path(scan_id))
    library, truth, clean = AtlasLibrary(data.library_path()), data.truth(scan_id), None
    for variant in variants(image.get_fdata(dtype=np.float32), truth, image.affine):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "scan" + variant.suffix)
            nibabel.save(nibabel.Nifti1Image(variant.voxels, variant.pose @ image.affine @ variant.new2old), path)
            result = segment(path, library, only=library.ids[:atlas_count], threads=threads, progress=Progress())
        labels = result.labels.voxels
        clean = labels if clean is None else clean
        own_clean, own_truth = (
            ndimage.affine_transform(ids, variant.new2old, output_shape=labels.shape, order=0) for ids in (clean, truth)
        )
        dice = data.group_dice(labels, own_truth, "all")
        change = dice - data.group_dice(own_clean, own_truth, "all")
        yield [variant.name, data.group_dice(labels, own_clean, "all"), dice, f"{change:+.3f}", result.status]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", default="1003")
    parser.add_argument("--atlases", type=int, default=15)
    parser.add_argument("--threads", type=int)
    args = parser.parse_args()
    header = ["the scan", "Dice against the clean run", "Dice against the truth", "change", "quality"]
    print_table(header, rows(args.scan, args.atlases, args.threads))


if __name__ == "__main__":
    main()
