"""Measuring a stored result again, after its labels were corrected or with other images.

The corrected file is only ever read. The automatic labels are made safe first, every other file is replaced
atomically, and run.json comes last. So after a kill the correction is still there, and still counts as unmeasured.
"""

import contextlib
import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import check_output_folder, holding_outputs, write_bytes
from MultiAtlasSegLib.io.files import reading, writing
from MultiAtlasSegLib.io.foreign import ImageLike
from MultiAtlasSegLib.io.label_maps import read_label_map, read_named_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.io.versions import write_json
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.images import ROLE_PREFIX, MeasuredImage, read_values
from MultiAtlasSegLib.measures.tables import recorded_table, table_record, table_writers
from MultiAtlasSegLib.measures.tissues import tissue_rows, write_tissue_volumes
from MultiAtlasSegLib.pipeline.corrections import (
    CurrentLabels,
    automatic_rows,
    counts_and_confidence,
    current_labels,
    edited_ids,
    on_lattice,
)
from MultiAtlasSegLib.pipeline.inputs import InputReader
from MultiAtlasSegLib.pipeline.stored_result import (
    AUTOMATIC_NAME,
    CHANGED,
    LABEL_NAMES,
    RECORD_NAME,
    REVIEW_NAME,
    StoredResult,
    labels_hash,
    relative_path,
)
from MultiAtlasSegLib.report.review_sheet import review_sheet
from MultiAtlasSegLib.report.scan import scan_report, scan_report_without_scan
from MultiAtlasSegLib.report.slices import thumbnail

_DICOM_SEG = "labels.seg.dcm"
_FROM_SCAN = ("report.html", REVIEW_NAME, _DICOM_SEG)

Writers = dict[str, Callable[[Path], None]]


@dataclass(frozen=True)
class Remeasured:
    """`record` is the new run.json. `current` names the outputs that agree with it. `changed` labels were taken in."""

    record: dict[str, Any]
    current: tuple[str, ...]
    changed: bool
    thumbnail: bytes | None


def remeasure(
    result: StoredResult,
    *,
    images: Mapping[str, ImageLike] | None = None,
    scan: ImageLike | None = None,
    scan_hints: Sequence[Path] = (),
    series: str | None = None,
    groups: Callable[[LabelTable], LabelTable] | None = None,
    redraw: bool = False,
    aside: Path | None = None,
    progress: Progress,
) -> Remeasured:
    """Bring all of a result's files up to date with its labels. A refusal changes nothing.

    Args:
        result: The folder, of this version or an earlier one.
        images: Images to measure by name, besides or in place of those measured before.
        scan: The scan to draw the pictures on. Default: it is looked for, first at `scan_hints`.
        series: Which series of a DICOM scan.
        groups: Returns the result's table with other groups.
        redraw: Draw the pictures even if the labels are as they were.
        aside: The stem of the folder for a copy of a correction that a later one undoes. Default: in the result.
        progress: Receives warnings.
    """
    with holding_outputs(result.folder, progress):
        earlier, hashes = result.record(), result.label_file_hashes()
        record = copy.deepcopy(earlier)
        table = _table(result, record) if groups is None else groups(_table(result, record))
        record["label_table"] = table_record(table)
        lost = any(result.names(name) in record["outputs"] and not result.path(name).exists() for name in _FROM_SCAN)
        redraw |= lost or scan is not None or record.get("stale_pictures", False)
        confidence = read_values(result.path("confidence.nii.gz"), progress=Progress())
        source, image = scan, None
        if redraw or hashes != record.get("label_files"):
            source = result.find_input(record, "scan", scan_hints) if scan is None else scan
            if scan is not None:
                image = _given_scan(result, record, confidence.grid, scan, series, progress)
            elif isinstance(source, Path):
                image = _found_scan(source, confidence.grid, series)
        if image:  # its grid knows where a viewer showed it
            confidence = Scan(confidence.voxels, image.grid)
        current = current_labels(result, record, table, confidence, progress)
        _take_in(current, record, table, confidence, progress)
        _measure_images(result, record, current, table, images or {}, progress)
        if current.changed or redraw:
            record["stale_pictures"] = image is None and (current.changed or record.get("stale_pictures", False))
        writers = _label_writers(result, current, table) | table_writers(record)
        writers |= _tissue_writers(result, record, current.labels, table)
        drawn = image if current.changed or redraw else None
        writers |= _picture_writers(result, record, drawn, current.labels, confidence, table)
        seg_is_due = result.names(_DICOM_SEG) in record["outputs"] and (current.changed or lost)
        if (
            seg_is_due
            and drawn
            and (write_seg := InputReader(Backend(), progress).dicom_seg_writer(source, series=series))
        ):
            writers[_DICOM_SEG] = partial(write_seg, current.labels, table)
        given = [each for each in (scan, *(images or {}).values()) if isinstance(each, str | os.PathLike)]
        check_output_folder(result.folder, names=map(result.names, writers), inputs=given)
        progress.check()

        if result.label_file_hashes() != hashes:
            raise InputError(f"the labels in {result.folder} were saved while they were measured. Run measure again.")
        if current.reverts:  # as when an editor was opened before the last measuring
            kept = result.copy_aside(aside or result.folder / CHANGED / "result")
            progress.warn(
                f"the labels undo most of an earlier correction of {result.folder}. If that was not meant, take it "
                f"from {kept / result.names(current.outdated[0])}."
            )
        for name, write in writers.items():
            write(result.path(name))
        if seg_is_due and _DICOM_SEG not in writers:
            _retire_dicom_seg(result, progress)
        record["outputs"] = sorted({*record["outputs"], *map(result.names, writers)})
        record["label_files"] = hashes | {
            name: digest for name, digest in result.label_file_hashes().items() if name in writers
        }
        write_json(result.path(RECORD_NAME), record)
    if record.get("stale_pictures"):
        progress.warn(
            f"the scan of {result.folder} was not found, so its pictures are stale: they show the earlier labels. "
            "To draw them again, run measure on that result with --scan."
        )
    picture = thumbnail(drawn, current.labels, table) if drawn else None
    return Remeasured(record, (*writers, *LABEL_NAMES, RECORD_NAME), current.changed, picture)


def _table(result: StoredResult, record: Mapping[str, Any]) -> LabelTable:
    """Version 0.1.0 has its colours in the segmentation alone."""
    table = recorded_table(record)
    with contextlib.suppress(InputError):
        if "label_table" not in record:
            segments = read_named_label_map(result.path(LABEL_NAMES[1]), progress=Progress())[1] or ()
            coloured = {(label.id, label.name): label for label in segments}
            return LabelTable(coloured.get((label.id, label.name), label) for label in table)
    return table


def _found_scan(path: Path, grid: Grid, series: str | None) -> Scan | None:
    with contextlib.suppress(InputError):
        found = read_scan(path, series=series, progress=Progress())
        return found if found.grid.matches(grid) else None
    return None


def _given_scan(
    result: StoredResult,
    record: dict[str, Any],
    grid: Grid,
    given: ImageLike,
    series: str | None,
    progress: Progress,
) -> Scan:
    """Return the scan with its voxels in the result's order. It need only lie on the same voxels."""
    reader = InputReader(Backend(), progress)
    scan = reader.scan("scan", given, series=series)
    placed = scan if scan.grid.matches(grid) else on_lattice(scan, grid)
    if placed is None:
        raise InputError(
            f"{reader.records['scan']['name']} is not the scan of {result.folder}: its voxels lie elsewhere."
        )
    if reader.records["scan"]["sha256"] == record["inputs"]["scan"]["sha256"]:
        _note_sources(record, reader, result.folder)
    else:
        progress.note("The pictures are drawn on the given scan, which is not the very file that was labelled.")
    return placed


def _take_in(
    current: CurrentLabels, record: dict[str, Any], table: LabelTable, confidence: Scan, progress: Progress
) -> None:
    """Measure the structures that differ from the automatic labels. The others keep their figures."""
    edited = edited_ids(current, record, table, confidence)
    counts, means = counts_and_confidence(current.labels, table, confidence)
    automatic = automatic_rows(record)
    if current.automatic is None and current.changed:
        progress.warn("no file holds the automatic labels any more. Their volumes stay in run.json.")

    def measured(row: Mapping[str, Any]) -> dict[str, Any]:
        if row["label"] not in edited:
            return dict(row)
        code = table.code(row["label"])
        volume_mm3 = counts[code] * confidence.grid.voxel_volume_mm3
        figures = {"voxels": counts[code], "volume_mm3": volume_mm3, "confidence": means[code]}
        return {**row, **figures, "soft_volume_mm3": volume_mm3, "expected_dice": None, "edited": True}

    known = labels_hash(current.automatic) if current.automatic else record.get("edit", record).get("labels_sha256")
    record |= {"structures": list(map(measured, automatic)), "labels_sha256": labels_hash(current.labels)}
    if record["labels_sha256"] != known:
        record["edit"] = {"labels_sha256": known, "structures": automatic}
    else:
        record.pop("edit", None)


def _measure_images(
    result: StoredResult,
    record: dict[str, Any],
    current: CurrentLabels,
    table: LabelTable,
    given: Mapping[str, ImageLike],
    progress: Progress,
) -> None:
    """An image that is not found keeps its figures, but for the structures that a correction has touched."""
    reader, grid = InputReader(Backend(), progress), current.labels.grid
    rows: dict[str, list[dict[str, Any]]] = {}
    for row in record.get("statistics", ()):
        rows.setdefault(row["image"], []).append(row)
    images = [reader.measured(name, image, grid) for name, image in given.items()]
    for name in [name for name in rows if name not in given]:
        if not current.changed and all(row.get("count") is not None for row in rows[name]):
            continue
        if path := result.find_input(record, ROLE_PREFIX + name):
            images.append(MeasuredImage.read(name, path, grid, progress))
            continue
        touched = {row["label"] for row in record["structures"] if row.get("edited")}
        touched |= {row["label"] for row in rows[name] if row.get("edited")}
        rows[name] = [
            {key: row[key] for key in ("image", "label", "name")} if row["label"] in touched else row
            for row in rows[name]
        ]
        progress.warn(
            f"the image {name} of {result.folder} was not found, so the edited structures have no statistics of it. "
            f"Give it again with --measure {name}=IMAGE."
        )
    edited = {row["label"] for row in record["structures"] if row.get("edited")}
    for image in images:
        figures = map(asdict, image.statistics(current.labels, table, progress))
        rows[image.name] = [row | {"edited": True} if row["label"] in edited else row for row in figures]
    record["statistics"] = [row for of_image in rows.values() for row in of_image]
    record["inputs"] |= reader.records
    _note_sources(record, reader, result.folder)


def _note_sources(record: dict[str, Any], reader: InputReader, folder: Path) -> None:
    sources = {role: relative_path(path, folder) for role, path in reader.sources.items()}
    record["sources"] = record.get("sources", {}) | sources


def _retire_dicom_seg(result: StoredResult, progress: Progress) -> None:
    """It can be written only from its series. Under its own name, it would pass for the corrected labels."""
    path, outdated = result.path(_DICOM_SEG), result.path(f"outdated_{_DICOM_SEG}")
    if path.exists():
        with writing(outdated):
            os.replace(path, outdated)
        progress.warn(f"{path} lacks the correction, and is now {outdated.name}. Give the DICOM series with --scan.")


def _label_writers(result: StoredResult, current: CurrentLabels, table: LabelTable) -> Writers:
    writers: Writers = {}
    if current.automatic and not result.path(AUTOMATIC_NAME).exists():
        writers[AUTOMATIC_NAME] = partial(write_volume, current.automatic)
    both = partial(write_volume, current.labels), partial(write_segmentation, current.labels, table)
    return writers | {name: write for name, write in zip(LABEL_NAMES, both, strict=True) if name in current.outdated}


def _tissue_writers(result: StoredResult, record: Mapping[str, Any], labels: LabelMap, table: LabelTable) -> Writers:
    if result.names("tissue_volumes.csv") not in record["outputs"]:
        return {}
    tissues = read_label_map(result.path("tissues.nii.gz"), progress=Progress())
    rows = tissue_rows(labels.with_voxels(table.encode(labels.voxels)), tissues, table, range(1, table.code_count))
    return {"tissue_volumes.csv": partial(write_tissue_volumes, rows)}


def _picture_writers(
    result: StoredResult,
    record: Mapping[str, Any],
    scan: Scan | None,
    labels: LabelMap,
    confidence: Scan,
    table: LabelTable,
) -> Writers:
    """Without a `scan`, the pictures stay as they are."""
    writers: Writers = {}
    report = result.path("report.html")
    if report.name in record["outputs"]:
        if scan:
            page = scan_report(scan, labels, confidence, table, record)
        else:
            with reading(report):
                earlier = report.read_text("utf-8", "replace") if report.exists() else ""
            page = scan_report_without_scan(earlier, labels.grid, table, record)
        writers["report.html"] = partial(write_text, text=page)
    if scan and result.names(REVIEW_NAME) in record["outputs"]:
        writers[REVIEW_NAME] = partial(write_bytes, review_sheet(scan, labels, table))
    return writers
