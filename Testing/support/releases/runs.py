"""Command lines that between them write every kind of output, and a description of what each left."""

import csv
import json
import shutil
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np

from MultiAtlasSegLib import Progress
from MultiAtlasSegLib.cli.main import main

COMMON = "--atlases library --threads 1 --backend numpy --quiet"
QUICK = f"{COMMON} --set registration.method=affine --set fusion.method=majority --set selection.method=all"
BATCH = f"batch scans -o batch {QUICK} --set output.report=false"
_SAVED = "--set output.transforms=true --set output.warped_atlases=true"

# The name of the folder that a command writes, and the command. Paths start at a copy of a release's samples.
RUNS = {
    "default": f"segment scans/a.nii.gz {COMMON}",
    "autoseg": f"segment scans/a.nii.gz {COMMON} --recipe autoseg {_SAVED} --set preparation.save_common_space=true "
    "--second-channel t2.nii.gz --mask mask.nii.gz --set symmetric.iterations=2,1 --set selection.method=all",
    "lddmm": f"segment scans/a.nii.gz {COMMON} --recipe confidence-lddmm --set lddmm.save_confidence_maps=true "
    "--initial-labels truth.nii.gz --structures 17 --set lddmm.iterations=1 --set selection.method=all",
    "graph": f"segment scans/a.nii.gz {QUICK} --set selection.method=graph --set fusion.method=staple",
    "learned": f"segment scans/a.nii.gz {QUICK} --set correction.method=learned --structures 17",
    "failed": f"segment noise.nii.gz {QUICK}",
    "refused": f"segment missing.nii.gz {QUICK}",
    "cancelled": f"segment scans/a.nii.gz {QUICK}",
    "study": f"batch scans/a.nii.gz empty.nii {QUICK}",
    "derivatives": f"batch bids {QUICK} --set preparation.bias_correction=true --set tissues.classify=true",
    "validation": f"validate {QUICK}",
    "comparison": "compare result truth.nii.gz",
}


def add_inputs():
    """Make, in the working directory, the inputs of `RUNS` that are no samples."""
    scan = nibabel.load("scans/a.nii.gz")
    inside = np.asarray(scan.dataobj) > 0
    nibabel.save(nibabel.Nifti1Image(inside.astype(np.uint8), scan.affine), "mask.nii.gz")
    noise = np.random.default_rng(0).random(scan.shape, np.float32) * inside
    nibabel.save(nibabel.Nifti1Image(noise, scan.affine), "noise.nii.gz")
    Path("empty.nii").touch()
    Path("bids/sub-1/anat").mkdir(parents=True)
    Path("bids/dataset_description.json").write_text('{"Name": "Phantom", "BIDSVersion": "1.9.0"}')
    shutil.copy("scans/a.nii.gz", "bids/sub-1/anat/sub-1_T1w.nii.gz")


def run(name, command):
    """Run a command into the folder `name`. Return its exit code, files, columns and JSON keys."""
    folder = Path(name)
    arguments = [*command.split(), "-o", f"{name}/scores.csv" if command.startswith("compare") else name]
    if name == "cancelled":
        with mock.patch.object(Progress, "update", side_effect=KeyboardInterrupt):
            found = {"exit code": main(arguments)}
    else:
        found = {"exit code": main(arguments)}
    for path in sorted(folder.rglob("*")):
        if path.is_file() and not any(part.startswith(".") for part in path.parent.parts):
            found[path.relative_to(folder).as_posix()] = _content(path)
    return found


def _content(path):
    if path.suffix in (".csv", ".tsv"):
        with path.open(encoding="utf-8", newline="") as file:
            return {"columns": next(csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t"))}
    if path.suffix == ".json":
        content = json.loads(path.read_bytes())
        content.get("versions", {}).pop("numba", None)  # it is optional
        if path.parent.name != "default":
            content.pop("settings", None)  # long, and the same keys in every run
        if content.get("quality", {}).get("status") == "warn":  # a better run may have no finding
            content["quality"]["findings"] = []
        return {"keys": {key: {"type": kind} if kind else {} for key, kind in _keys(content)}}
    return {}


def _keys(value, path=""):
    """Yield each key's path and JSON type. The members of a list share one path."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _keys(item, f"{path}.{key}".lstrip("."))
    elif isinstance(value, list):
        yield path, "list"
        for item in value:
            if isinstance(item, dict):
                yield from _keys(item, f"{path}[]")
    elif value is None:
        yield path, None
    else:
        yield path, {bool: "boolean", int: "number", float: "number", str: "text"}[type(value)]
