"""Jobs that take nodes or give nodes. Each is started here, and ends by itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import slicer

from MultiAtlasSegLib.atlases.cache import cache_folder
from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.pipeline.stored_result import StoredResult
from MultiAtlasSegLib.version import __version__
from MultiAtlasSegSlicer.commands import as_settings, library_argument, run_arguments
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.nodes.geometry import Placement
from MultiAtlasSegSlicer.nodes.hints import lesion_fault, roi_box
from MultiAtlasSegSlicer.nodes.results import ResultNodes, csv_columns
from MultiAtlasSegSlicer.nodes.segments import (
    add_segmentation,
    find_segment,
    segmentation_grid,
    segmentation_labels,
    segments_stamp,
)
from MultiAtlasSegSlicer.nodes.tables import fill_table
from MultiAtlasSegSlicer.nodes.volumes import add_volume, node_labels, node_scan, volume_placement
from MultiAtlasSegSlicer.result_files import read_result

_FILE_ONLY_OUTPUTS = ("output.transforms", "output.warped_atlases", "preparation.save_common_space")


@dataclass(frozen=True)
class Demo:
    library: Path
    scan: slicer.vtkMRMLScalarVolumeNode
    truth: slicer.vtkMRMLSegmentationNode


def start_segment(
    scan: slicer.vtkMRMLScalarVolumeNode,
    library: StrPath,
    *,
    settings: Settings | str = "default",
    structures: Iterable[str | int] = (),
    only: Iterable[str] = (),
    exclude: Iterable[str] = (),
    second_channel: slicer.vtkMRMLScalarVolumeNode | None = None,
    mask: slicer.vtkMRMLNode | None = None,
    initial_labels: slicer.vtkMRMLScalarVolumeNode | None = None,
    output: slicer.vtkMRMLSegmentationNode | None = None,
    confidence: bool = False,
    folder: StrPath | None = None,
    threads: int | None = None,
    lesion: slicer.vtkMRMLNode | None = None,
    lesion_segment: str | None = None,
    roi: slicer.vtkMRMLMarkupsROINode | None = None,
) -> Job:
    """Label a volume. The job's value is the segmentation node: `output`, or a new one.

    An output that is edited during the run is left as it is.
    """
    settings = as_settings(settings)
    if fault := files_fault(settings, folder) or lesion_fault(lesion, lesion_segment, output):
        raise InputError(fault)
    if output is not None and not output.IsA("vtkMRMLSegmentationNode"):
        raise InputError(f"'{output.GetName()}' is no segmentation, so it cannot be the output. Give one, or none.")
    placement, name = volume_placement(scan), scan.GetName()
    as_offered = output and segments_stamp(output)
    with Job.preparing() as job:
        destination = job.scratch / "result" if folder is None else Path(folder).absolute()
        arguments: list[str | Path] = [
            "segment",
            _export(job, scan, "scan.nii", placement.to_world(node_scan(scan))),
            "-o",
            destination,
        ]
        if second_channel is not None:
            arguments += ["--second-channel", _export_scan(job, second_channel, "second_channel.nii")]
        if mask is not None:
            arguments += ["--mask", _export(job, mask, "mask.nii", _world_mask(mask, scan, placement))]
        if initial_labels is not None:
            arguments += ["--initial-labels", _export_labels(job, initial_labels, "initial_labels")]
        if lesion is not None:
            outline = _world_mask(lesion, scan, placement, lesion_segment)
            arguments += ["--lesion", _export(job, lesion, "lesion.nii", outline)]
        if roi is not None:
            arguments += ["--roi", *(f"{number:f}" for number in roi_box(roi))]
        arguments += [f"--atlases={library_argument(library)}", "--quiet"]
        arguments += run_arguments(job, settings, structures=structures, only=only, exclude=exclude, threads=threads)
        if placement.own_to_world is not None:
            job.note(f"'{name}' is segmented and measured as its transform deforms it, on a resampled copy.")

        def collect() -> slicer.vtkMRMLSegmentationNode:
            files = read_result(destination, confidence=confidence)
            node = _still_there(output)
            if node and segments_stamp(node) != as_offered:
                job.warn(f"'{node.GetName()}' was edited during the run, so the result is in a new segmentation.")
                node = None
            node = node or _new_segmentation(name)
            spared = (scan, second_channel, mask, initial_labels, lesion)
            ResultNodes(node).replace(files, placement, _still_there(scan), spared=spared)
            status = files.measurements.record["quality"]["status"]
            job.note(f"Labelled {len(files.labels[1])} structures. Quality: {status}.")
            if folder is not None:
                job.note(f"The files are in {destination}")
            return node

        return job.start(arguments, collect)


def files_fault(settings: Settings, folder: StrPath | None) -> str | None:
    """Say why some outputs would be lost, if so. They are too large to load, one for each atlas."""
    values = settings.values()
    wanted = [key for key in _FILE_ONLY_OUTPUTS if values.get(key)]
    return f"{wanted[0]} writes files: choose a folder to save files in." if wanted and not folder else None


def open_result(
    folder: Path,
    scan_path: Path | None,
    *,
    name: str,
    names: Callable[[str], str] = str,
    when_read: Callable[[], None] = lambda: None,
) -> slicer.vtkMRMLSegmentationNode:
    """Load a result folder with its confidence, and with its scan if the file that was labelled is found.

    `when_read` is called once nothing can be refused any more, before the scene changes.
    """
    files = read_result(folder, confidence=True, names=names)
    hints = [scan_path] if scan_path and scan_path.is_file() else []
    found = StoredResult(folder, names).find_input(files.measurements.record, "scan", hints)
    image = read_scan(found, progress=Progress()).canonical() if found else None
    when_read()
    scan = add_volume(name, image) if image else None
    node = _new_segmentation(name)
    ResultNodes(node).replace(files, Placement.right_handed(files.labels[0].grid), scan)
    return node


def start_compare(result: slicer.vtkMRMLNode, reference: slicer.vtkMRMLNode) -> Job:
    """Score a segmentation or label map against another. The job's value is a new table node."""
    with Job.preparing() as job:
        name, scores = f"{result.GetName()} against {reference.GetName()}", job.scratch / "scores.csv"
        files = _export_labels(job, result, "result"), _export_labels(job, reference, "reference")

        def collect() -> slicer.vtkMRMLTableNode:
            rows = read_csv(scores)
            table = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTableNode", slicer.mrmlScene.GenerateUniqueName(name))
            fill_table(table, csv_columns(rows[0] if rows else ()), rows)
            return table

        return job.start(["compare", *files, "-o", scores], collect)


def start_add_atlas(
    library: StrPath,
    scan: slicer.vtkMRMLScalarVolumeNode,
    segmentation: slicer.vtkMRMLSegmentationNode,
    *,
    name: str,
    second_channel: slicer.vtkMRMLScalarVolumeNode | None = None,
    replace: bool = False,
) -> Job:
    """Copy a scan and its segmentation into a library. Segments are matched to its structures by name."""
    placement = volume_placement(scan)
    with Job.preparing() as job:
        if doubt := pairing_doubt(scan, segmentation):
            job.warn(doubt)
        image = _export(job, scan, "scan.nii.gz", placement.to_world(node_scan(scan)))
        labels_file = _export_segments(job, segmentation, "labels", placement, scan.GetParentTransformNode())
        arguments: list[str | Path] = ["atlases", "add", library_argument(library), image, labels_file, f"--id={name}"]
        if second_channel is not None:
            arguments += ["--second-channel", _export_scan(job, second_channel, "second_channel.nii.gz")]
        return job.start([*arguments, "--replace"] if replace else arguments)


def pairing_doubt(scan: slicer.vtkMRMLScalarVolumeNode, segmentation: slicer.vtkMRMLSegmentationNode) -> str | None:
    """Say why a segmentation may not belong to a scan, if so. It may yet: a T2's labels fit an aligned T1."""
    own = ResultNodes(segmentation).scan
    if own is None or own is scan:
        return None
    return f"'{segmentation.GetName()}' was made on '{own.GetName()}', not on '{scan.GetName()}'."


def start_demo(folder: Path | None = None) -> Job:
    """Write the phantom, by default into the cache, and load its scan and true labels. The job's value is a `Demo`."""
    place = folder or cache_folder() / f"demo-{__version__}"

    def collect() -> Demo:
        from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE

        image, labels = read_scan(place / "scan.nii.gz"), read_label_map(place / "truth.nii.gz")
        demo = Demo(
            place / "library", add_volume("Phantom", image), add_segmentation("Phantom truth", labels, PHANTOM_TABLE)
        )
        demo.truth.GetDisplayNode().SetVisibility(False)
        return demo

    with Job.preparing() as job:
        return job.start(["write-demo", place], collect)


def _export(job: Job, node: slicer.vtkMRMLNode, file_name: str, volume: Scan | LabelMap) -> Path:
    path = job.input_file(file_name, node.GetName())
    write_volume(volume, path)
    return path


def _export_segments(
    job: Job, node: slicer.vtkMRMLNode, stem: str, placement: Placement, parent: slicer.vtkMRMLTransformNode | None
) -> Path:
    labels, table = segmentation_labels(node, placement.own, parent, job.warn)
    path = job.input_file(f"{stem}.seg.nrrd", node.GetName())
    write_segmentation(placement.to_world(labels), table, path)
    return path


def _export_scan(job: Job, node: slicer.vtkMRMLScalarVolumeNode, file_name: str) -> Path:
    return _export(job, node, file_name, volume_placement(node).to_world(node_scan(node)))


def _export_labels(job: Job, node: slicer.vtkMRMLNode, stem: str) -> Path:
    if not node.IsA("vtkMRMLSegmentationNode"):
        return _export(job, node, f"{stem}.nrrd", volume_placement(node).to_world(node_labels(node)))
    parent = node.GetParentTransformNode()
    return _export_segments(job, node, stem, Placement.under(parent, segmentation_grid(node)), parent)


def _world_mask(
    mask: slicer.vtkMRMLNode, scan: slicer.vtkMRMLScalarVolumeNode, placement: Placement, segment: str | None = None
) -> LabelMap:
    if mask.IsA("vtkMRMLSegmentationNode"):
        only = find_segment(mask, segment) if segment else None
        labels, _ = segmentation_labels(mask, placement.own, scan.GetParentTransformNode(), only=only)
    else:
        labels, placement = node_labels(mask), volume_placement(mask)
    return placement.to_world(labels.with_voxels(labels.voxels != 0))


def _new_segmentation(scan_name: str) -> slicer.vtkMRMLSegmentationNode:
    name = slicer.mrmlScene.GenerateUniqueName(f"{scan_name} labels")
    return slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", name)


def _still_there(node: slicer.vtkMRMLNode | None) -> slicer.vtkMRMLNode | None:
    """The user may delete a node while the child works."""
    return node if node is not None and slicer.mrmlScene.IsNodePresent(node) else None
