"""`batch` as a Python function, which takes what the command takes, and images in memory."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.blas import one_blas_thread
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.files import warning_progress
from MultiAtlasSegLib.io.foreign import ImageLike, path_or_scan
from MultiAtlasSegLib.io.formats import StrPath, image_stem
from MultiAtlasSegLib.io.placement import FileGrid
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.inputs import image_hash
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.study.batch import BatchOutcome, run_batch
from MultiAtlasSegLib.study.inputs import RECEIPTS
from MultiAtlasSegLib.study.spread import Spread

_COPIES = ".scans"


@one_blas_thread()
def batch(
    scans: ImageLike | Iterable[ImageLike] | Mapping[str, ImageLike],
    atlases: StrPath | AtlasLibrary,
    output: StrPath,
    *,
    settings: Settings | str = "default",
    structures: Iterable[str | int] = (),
    only: Iterable[str] = (),
    exclude: Iterable[str] = (),
    series: str | None = None,
    bids_suffix: str = "T1w",
    participants: Iterable[str] = (),
    workers: int = 0,
    scheduler: str | None = None,
    cluster: StrPath | None = None,
    threads: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
    longitudinal: bool = False,
) -> BatchOutcome:
    """Label a study, and write its tables and report. What is finished and unchanged is skipped.

    A bad scan raises nothing: look at the outcome's `statuses`, or at its `to_dataframe()`.

    Args:
        scans: One or several of: an image file, a folder, a list file, a BIDS dataset, an image in memory. Or images
            by name. An image in memory is first saved inside `output`, where workers and `measure` find it.
        atlases: A library's folder, a name in the catalog, or an `AtlasLibrary`.
        output: The study's folder.
        settings: A recipe's name, or `Settings`.
        structures: Names or ids. Default: all.
        only: Ids of the atlases to use. Default: all.
        exclude: Ids of atlases to leave out.
        series: The number or description of one series of each DICOM folder.
        bids_suffix: Which scans of a BIDS dataset to read.
        participants: Only these subjects' scans, with or without `sub-`.
        workers: The number of local worker processes. Default: one scan at a time, in this process.
        scheduler: The address of a running Dask scheduler.
        cluster: A file that describes a job queue.
        threads: For each scan. It never changes a label.
        backend: `numba`, `numpy`, or `auto` for the first where it is installed.
        progress: Receives progress and warnings, and can cancel. Without it, warnings are Python's.
        longitudinal: Label each subject's visits together, and write changes.csv. Subjects come from BIDS or a list.
    """
    progress, spread = progress or warning_progress(), Spread(workers, scheduler, Path(cluster) if cluster else None)
    library = (atlases if isinstance(atlases, AtlasLibrary) else AtlasLibrary(atlases)).subset(
        only=only, exclude=exclude
    )
    recipe = Settings.recipe(settings) if isinstance(settings, str) else settings
    if isinstance(scans, Mapping):
        paths = [_on_disk(scan, str(name), Path(output), progress) for name, scan in scans.items()]
    else:
        is_one = isinstance(scans, str) or not isinstance(scans, Iterable) or hasattr(scans, "GetDirection")
        given: list[Any] = [scans] if is_one else list(scans)  # type: ignore[arg-type]
        paths = [_on_disk(scan, None, Path(output), progress) for scan in given]
    return run_batch(
        paths,
        library,
        output,
        settings=recipe,
        structures=[structures] if isinstance(structures, str | int) else structures,
        series=series,
        bids_suffix=bids_suffix,
        participants=[participants] if isinstance(participants, str) else list(participants),
        spread=spread,
        threads=threads,
        backend=backend,
        progress=progress,
        longitudinal=longitudinal,
    )


def _on_disk(given: ImageLike, name: str | None, output: Path, progress: Progress) -> StrPath:
    """An image without a name is called after its file, or else after its content: never after its place in a list."""
    scan = path_or_scan(given, f"the scan {name or 'in memory'}", progress)
    if name is None and not isinstance(scan, Scan):
        return scan
    if name is not None and (os.path.basename(name) != name or not name.strip(". ")):
        raise InputError(f"{name!r} cannot name a scan, since it names its folder too. Use letters and digits.")
    scan, folder = scan if isinstance(scan, Scan) else read_scan(scan, progress=progress), output / RECEIPTS / _COPIES
    if name is None:
        file, code = getattr(given, "get_filename", lambda: None)(), image_hash(scan)[:10]
        name, folder = image_stem(Path(file)) if file else f"scan-{code}", folder / code
    path = folder / f"{name}{'.nii.gz' if isinstance(scan.grid, FileGrid) else '.nrrd'}"  # each keeps that grid exactly
    write_volume(scan, path)
    return path
