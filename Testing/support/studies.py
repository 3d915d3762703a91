"""Small studies of phantom scans, and quick settings for running them."""

import csv
import json

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.writers import write_volume

QUICK = {"registration.method": "affine", "fusion.method": "majority", "selection.method": "all"}
ATLASES = ["01", "02"]


def write_scans(folder, names):
    """Write another subject under each name."""
    for seed, name in enumerate(names, start=20):
        write_volume(phantom_subject(seed, spacing_mm=4.0).scan, folder / name)
    return folder


def quick_arguments(library, output):
    changes = [part for key, value in QUICK.items() for part in ("--set", f"{key}={value}")]
    return ["--atlases", str(library), "-o", str(output), "--only", *ATLASES, "--threads", "1", *changes]


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def results_in(output):
    """What two runs of one batch must agree on: the files, the labels and the tables."""
    return {
        "files": sorted(path.relative_to(output).as_posix() for path in output.rglob("*")),
        "labels": {p.parent.name: read_label_map(p).voxels.tobytes() for p in output.glob("*/labels.nii.gz")},
        "structures": {p.parent.name: json.loads(p.read_bytes())["structures"] for p in output.glob("*/run.json")},
        "tables": [(output / name).read_bytes() for name in ("volumes.csv", "scans.csv")],
    }
