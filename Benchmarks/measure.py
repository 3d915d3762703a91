"""What one correction costs in a large study: `python -m Benchmarks.measure`.

One whole brain is labelled, and the study is made of links to its result, with volumes that vary as people's do.
The same correction in a study of one scan shows what the other scans add.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from Benchmarks.data import library_path, scan_ids, scan_path
from Benchmarks.tables import print_table
from MultiAtlasSegLib import AtlasLibrary, batch
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.io.versions import read_json, write_json
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.stored_result import RECORD_NAME
from MultiAtlasSegLib.study.inputs import RECEIPTS
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.roster import read_roster, write_roster

_HIPPOCAMPUS = 47


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=1000)
    count = parser.parse_args().scans
    with tempfile.TemporaryDirectory() as folder:
        study, alone = Path(folder, "study"), Path(folder, "alone")
        library = AtlasLibrary(library_path())
        (name,) = batch(scan_path(scan_ids()[0]), library, study, settings="fast", only=library.ids[:3]).statuses
        shutil.copytree(study, alone)
        _multiply(study, name, count)
        one, many = _measure(alone, name), _measure(study, name)
        rows = read_csv(study / "table.csv")
        if len(rows) != count or not all(row["Right_Hippocampus"] for row in rows):
            raise SystemExit("The table lacks some scans.")
    print_table(
        ["measure, with one edit", "wall s", "CPU s"],
        [["a study of 1 scan", *one], [f"a study of {count} scans", *many], ["ratio", *np.divide(many, one).tolist()]],
    )


def _multiply(study: Path, name: str, count: int) -> None:
    member, record = read_roster(study)[name], read_json(study / name / RECORD_NAME)
    copies = [replace(member, name=f"s{number}", folder=f"s{number}", places=()) for number in range(1, count)]
    receipt, random = read_json(study / RECEIPTS / f"{name}.json"), np.random.default_rng(0)
    original = shutil.copytree(study / name, study.with_name("original"))  # the edit must touch no linked file
    for copy in copies:
        shutil.copytree(original, study / copy.folder, copy_function=os.link)
        factors = random.lognormal(0, 0.1, len(record["structures"])).tolist()
        structures = [
            row | {key: row[key] * factor for key in ("volume_mm3", "soft_volume_mm3")}
            for row, factor in zip(record["structures"], factors, strict=True)
        ]
        write_json(study / copy.folder / RECORD_NAME, record | {"structures": structures})
        write_json(study / RECEIPTS / f"{copy.name}.json", receipt)
    for each in (member, *copies):  # last, since every new link changes a file's stamps
        Receipt(study, each).sign()
    write_roster(study, [member, *copies])


def _measure(study: Path, name: str) -> tuple[float, float]:
    path = study / name / "labels.nii.gz"
    labels = read_label_map(path)
    labels.voxels[tuple(np.argwhere(labels.voxels == _HIPPOCAMPUS)[:100].T)] = 0
    write_volume(labels, path)
    start, before = time.perf_counter(), psutil.Process().cpu_times()
    subprocess.run([sys.executable, "-m", "MultiAtlasSegLib", "measure", study, "--quiet"], check=True)
    wall, after = time.perf_counter() - start, psutil.Process().cpu_times()
    if sum(row["edited"] == "1" for row in read_csv(study / "volumes.csv")) != 1:
        raise SystemExit("The edit did not reach the study's volumes.")
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return wall, cpu


if __name__ == "__main__":
    main()
