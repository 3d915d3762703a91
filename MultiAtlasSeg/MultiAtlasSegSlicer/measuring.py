"""Measuring a corrected result again, by `measure` on a copy of its files, and writing its table out."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import slicer

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.io.formats import StrPath
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.io.versions import write_json
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.measures.tables import ADDED_COLUMNS, VOLUME_COLUMNS, recorded_table, volume_cells
from MultiAtlasSegLib.measures.totals import total_rows
from MultiAtlasSegLib.pipeline.corrections import automatic_rows
from MultiAtlasSegLib.pipeline.stored_result import RECORD_NAME, StoredResult
from MultiAtlasSegSlicer.job import Job
from MultiAtlasSegSlicer.nodes.corrected import corrected_labels, label_state, placed_scan, structure_table
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from MultiAtlasSegSlicer.result_files import Measurements, read_measurements

STALE = "The segments have changed since they were measured."


def start_measure(segmentation: slicer.vtkMRMLSegmentationNode) -> Job:
    """Bring a result's tables, record and report up to date with its segments. The job's value is the segmentation."""
    result = ResultNodes(segmentation)
    with Job.preparing() as job:
        labels, kept, run = corrected_labels(result), result.kept, result.record_node
        folder = StoredResult(job.scratch / "result")
        folder.folder.mkdir()
        if kept:
            kept.write(folder.folder)
        record = folder.record() if kept else _with_confidence(result.record, labels, folder)
        outputs = {"report.html": result.report, "tissue_volumes.csv": folder.path("tissues.nii.gz").exists()}
        write_json(folder.path(RECORD_NAME), record | {"outputs": [name for name in outputs if outputs[name]]})
        if result.report:
            write_text(folder.path("report.html"), result.report)
        write_segmentation(labels, structure_table(result), folder.path("labels.seg.nrrd"))
        arguments: list[str | Path] = ["measure-copy", folder.folder]
        if kept and result.report and (scan := placed_scan(result)):
            arguments.append(job.scratch / "scan.nii")
            write_volume(scan, job.scratch / "scan.nii")

        def collect() -> slicer.vtkMRMLSegmentationNode:
            take_measurements(job, result, run, read_measurements(folder))
            return segmentation

        return job.start(arguments, collect)


def take_measurements(job: Job, result: ResultNodes, run: slicer.vtkMRMLNode, measured: Measurements) -> None:
    """Show new figures, unless the result of that `run`, its record's node, has meanwhile left the scene."""
    if slicer.mrmlScene.IsNodePresent(result.segmentation) and result.record_node is run:
        result.update(measured)
    edited = [row["name"] for row in measured.record["structures"] if row.get("edited")]
    job.note(f"Edited: {', '.join(edited)}." if edited else "The labels are the automatic ones.")
    if measured.record.get("stale_pictures") and measured.report:
        job.note("The report's pictures still show the earlier labels.")


def export_csv(segmentation: slicer.vtkMRMLSegmentationNode, path: StrPath) -> None:
    """Write the rows of volumes.csv, and then the totals. Those have a column of their own, so no sum counts twice."""
    result = ResultNodes(segmentation)
    state, record = label_state(result), result.record
    if state.stale:
        raise InputError(state.fault or f"{STALE} Measure them again first.")
    columns, status = (*VOLUME_COLUMNS, *ADDED_COLUMNS), record["quality"]["status"]
    rows: list[tuple[object, ...]] = [(*volume_cells(row), None, status) for row in record["structures"]]
    for name, volume in total_rows(record, recorded_table(record)):
        rows.append((*(name if column == "name" else None for column in columns), volume, status))
    write_csv(path, (*columns, "total_mm3", "status"), rows)


def _with_confidence(record: dict[str, Any], labels: LabelMap, folder: StoredResult) -> dict[str, Any]:
    """A scene of version 0.1.0 kept no files. Give each structure its mean confidence throughout, in the file's
    precision, so that `measure` tells the edited ones by their counts alone. Return the record that goes with that.
    """
    table = recorded_table(record)
    record = {key: value for key, value in record.items() if key not in ("edit", "labels_sha256", "label_files")} | {
        "structures": automatic_rows(record)
    }
    by_code = np.zeros(table.code_count, np.float32)
    for row in record["structures"]:
        by_code[table.code(row["label"])] = row["confidence"]
        row["confidence"] = float(by_code[table.code(row["label"])])
    write_volume(Scan(by_code[table.encode(labels.voxels)], labels.grid), folder.path("confidence.nii.gz"))
    return record
