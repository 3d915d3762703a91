"""The peer greedy: one atlas registered to one scan, with the options that define the time unit G."""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AFFINE = "-a -dof 12 -ia-image-centers -m NCC 2x2x2 -n {}"
DEFORMABLE = "-m NCC 2x2x2 -n {}"
_LEAST_SLICES = 4  # at the coarsest level, or greedy's smoothing fails


def greedy_seconds(scan: Path, image: Path, labels: Path, warped_labels: Path, *, threads: int) -> float:
    """Register in a child process, write the warped labels, and return the registration's wall time."""
    command = [sys.executable, __file__, *map(str, (scan, image, labels, warped_labels, threads))]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return float(json.loads(_record(warped_labels).read_text())["seconds"])


def _record(warped_labels: Path) -> Path:
    return warped_labels.with_name(warped_labels.name + ".json")


def _register(scan: Path, image: Path, labels: Path, warped_labels: Path, threads: int) -> None:
    import SimpleITK as sitk
    from picsl_greedy import Greedy3D

    def read(path: Path, pixel_type: int) -> sitk.Image:
        volume = sitk.ReadImage(str(path), pixel_type)
        for key in volume.GetMetaDataKeys():  # greedy refuses a header with bytes that are not text
            volume.EraseMetaData(key)
        return volume

    fixed, moving = read(scan, sitk.sitkFloat32), read(image, sitk.sitkFloat32)
    greedy = Greedy3D()
    common = f"-threads {threads} -V 0"
    thinnest = min(fixed.GetSize() + moving.GetSize())
    levels = sum(thinnest >= _LEAST_SLICES * factor for factor in (1, 2, 4))
    affine, deformable = ("x".join(counts[-levels:]) for counts in (("100", "50", "0"), ("100", "50", "10")))
    start = time.perf_counter()
    greedy.execute(
        f"{common} -i fixed moving {AFFINE.format(affine if levels > 1 else 50)} -o affine",
        fixed=fixed,
        moving=moving,
        affine=None,
    )
    greedy.execute(f"{common} -i fixed moving -it affine {DEFORMABLE.format(deformable)} -o warp", warp=None)
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        resliced = Path(folder) / "labels.nii"
        greedy.execute(
            f"{common} -rf fixed -ri NN -rm labels {resliced} -r warp affine", labels=read(labels, sitk.sitkUInt16)
        )
        warped_labels.parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(sitk.ReadImage(resliced, sitk.sitkUInt16), warped_labels)
    _record(warped_labels).write_text(json.dumps({"seconds": seconds, "threads": threads}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scan", "image", "labels", "warped_labels"):
        parser.add_argument(name, type=Path)
    parser.add_argument("threads", type=int)
    _register(**vars(parser.parse_args()))
