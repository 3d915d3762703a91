"""The real scans, found through MULTIATLASSEG_DATA, and how results on them are scored."""

from __future__ import annotations

import functools
import json
import os
from pathlib import Path

import numpy as np

from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map

MICCAI, HIPPOCAMPUS = "miccai2012", "hippocampus"


def data_folder() -> Path:
    if not os.environ.get("MULTIATLASSEG_DATA"):
        raise SystemExit("Set MULTIATLASSEG_DATA to the folder of real scans.")
    return Path(os.environ["MULTIATLASSEG_DATA"]).resolve()


def library_path(dataset: str = MICCAI) -> Path:
    return data_folder() / dataset / "atlases"


def scan_ids(dataset: str = MICCAI) -> list[str]:
    """The ids of a data set's test scans."""
    return sorted(path.name.removesuffix(".nii.gz") for path in (data_folder() / dataset / "test/images").iterdir())


def scan_path(scan_id: str, dataset: str = MICCAI) -> Path:
    return data_folder() / dataset / "test/images" / f"{scan_id}.nii.gz"


def truth(scan_id: str, dataset: str = MICCAI) -> np.ndarray:
    """A test scan's reference labels, on its own grid."""
    return read_label_map(data_folder() / dataset / "test/labels" / f"{scan_id}.nii.gz").voxels


@functools.cache
def group(name: str) -> list[list[int]]:
    """The structures of `subcortical`, `all`, `nine` or `hippocampus`, each as the label ids that it merges."""
    if name == HIPPOCAMPUS:
        return [[1], [2]]
    members = json.loads((data_folder() / MICCAI / "groups.json").read_text())[name]
    return [member if isinstance(member, list) else [member] for member in members]


def group_dice(labels: np.ndarray, reference: np.ndarray, name: str) -> float:
    """The mean Dice over a group's structures that the reference has."""
    merged = np.zeros(max(int(labels.max()), int(reference.max()), *map(max, group(name))) + 1, np.uint16)
    for number, ids in enumerate(group(name), start=1):
        merged[ids] = number
    dice = dice_by_label(merged[labels], merged[reference])
    present = np.flatnonzero(np.bincount(merged[reference].ravel())).tolist()
    return float(np.mean([dice[number] for number in present if number]))
