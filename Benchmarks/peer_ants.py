"""ANTs on the hippocampus crops, SyN and then joint label fusion, beside `default` with the same atlases."""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from Benchmarks.data import HIPPOCAMPUS, group_dice, library_path, scan_ids, scan_path, truth
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, segment


def ants_labels(scan: Path, atlas_ids: Sequence[str]) -> np.ndarray:
    """Label a crop with ANTsPy's defaults, but for a patch radius of 2. Its intensities are scaled to 0 to 1 first."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    def read(kind: str, name: str) -> ants.ANTsImage:
        return ants.image_read(str(library_path(HIPPOCAMPUS) / kind / f"{name}.nii.gz"))

    target, images, labels = ants.iMath(ants.image_read(str(scan)), "Normalize"), [], []
    with tempfile.TemporaryDirectory() as folder:
        for name in atlas_ids:
            moving = ants.iMath(read("images", name), "Normalize")
            fit = ants.registration(target, moving, "SyN", outprefix=f"{folder}/{name}", random_seed=1)
            images.append(fit["warpedmovout"])
            labels.append(ants.apply_transforms(target, read("labels", name), fit["fwdtransforms"], "genericLabel"))
        # ANTsPy never returns label 0 inside the mask, so the background takes part as a label of its own.
        union = np.max([x.numpy() for x in labels], axis=0).clip(0, 1)
        mask = ants.morphology(target.new_image_like(union), "dilate", 1)
        fusion = ants.joint_label_fusion(
            target, mask, images, label_list=[x + 1 for x in labels], rad=2, output_prefix=f"{folder}/fused"
        )
    return np.asarray(np.maximum(fusion["segmentation"].numpy() * mask.numpy() - 1, 0).astype(np.uint8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atlases", type=int, default=15, help="the first so many")
    parser.add_argument("--scans", type=int, default=30, help="the first so many")
    args = parser.parse_args()
    library = AtlasLibrary(library_path(HIPPOCAMPUS))
    library = library.subset(only=library.ids[: args.atlases])
    scans = scan_ids(HIPPOCAMPUS)[: args.scans]

    def row(method: str, label: Callable[[Path], np.ndarray]) -> list[object]:
        start = time.process_time()
        found = [label(scan_path(name, HIPPOCAMPUS)) for name in scans]
        seconds = (time.process_time() - start) / len(scans)
        dice = [group_dice(x, truth(name, HIPPOCAMPUS), HIPPOCAMPUS) for x, name in zip(found, scans, strict=True)]
        return [method, float(np.mean(dice)), f"{seconds:.1f}"]

    methods: dict[str, Callable[[Path], np.ndarray]] = {
        "default": lambda scan: segment(scan, library, threads=1).labels.voxels,
        "ANTs SyN and joint label fusion": lambda scan: ants_labels(scan, library.ids),
    }
    header = [f"{len(library)} atlases, {len(scans)} crops", "Dice", "CPU s a crop"]
    print_table(header, (row(*method) for method in methods.items()))


if __name__ == "__main__":
    main()
