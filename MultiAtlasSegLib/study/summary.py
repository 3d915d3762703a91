"""The files that sum up a batch: scans.csv, volumes.csv and report.html. One scan's record is in memory at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import staged_outputs
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.report.scan import ranked_findings
from MultiAtlasSegLib.report.study import StudyRow, study_report
from MultiAtlasSegLib.study.batch_worker import without_source
from MultiAtlasSegLib.study.inputs import STUDY_FILES, StudyScan
from MultiAtlasSegLib.study.jobs import Failure
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.results import SCAN_COLUMNS

_VOLUME_COLUMNS = ("scan", "label", "name", "voxels", "volume_mm3", "confidence", "flag", "status")
_LARGEST_EMBEDDED_CSV_BYTES = 8 << 20


def write_summary(
    output: Path, scans: Sequence[StudyScan], failures: Mapping[str, Failure], table: LabelTable, progress: Progress
) -> dict[str, str]:
    """Write the study's files, all or none, and return each scan's status."""
    rows: list[StudyRow] = []

    def volume_rows() -> Iterator[tuple[object, ...]]:
        for scan in progress.each(scans):
            if failure := failures.get(scan.name):
                status = "refused" if failure.refused else "error"
                rows.append(StudyRow(scan.name, status, [without_source(failure.cause, scan)]))
                continue
            record, thumbnail = Receipt(output, scan).summary()
            rows.append(_study_row(scan, record, thumbnail))
            for each in record["structures"]:
                figures = each["voxels"], round(each["volume_mm3"], 3), round(each["confidence"], 4)
                yield scan.name, each["label"], each["name"], *figures, each["flag"], rows[-1].status

    with staged_outputs(output, owned=STUDY_FILES, marker="scans.csv", progress=progress) as staging:
        volumes = staging / "volumes.csv"
        write_csv(volumes, _VOLUME_COLUMNS, volume_rows())
        write_csv(staging / "scans.csv", SCAN_COLUMNS, map(_scan_cells, scans, rows))
        record = _typical_record(output, scans, rows)
        embedded = volumes.read_bytes() if volumes.stat().st_size <= _LARGEST_EMBEDDED_CSV_BYTES else None
        write_text(staging / "report.html", study_report(rows, table, record, csv=embedded))
    return {row.name: row.status for row in rows}


def _study_row(scan: StudyScan, record: Mapping[str, Any], thumbnail: bytes) -> StudyRow:
    found = [each for each in record["structures"] if each["voxels"]]
    report = (scan.folder / scan.output_name("report.html")).as_posix()
    return StudyRow(
        scan.name,
        record["quality"]["status"],
        findings=[text for severity, text in ranked_findings(record) if severity != "note"],
        labels=np.array([each["label"] for each in record["structures"]], np.int64),
        volumes_mm3=np.array([each["volume_mm3"] for each in record["structures"]], np.float64),
        confidence=float(np.mean([each["confidence"] for each in found])) if found else None,
        thumbnail=thumbnail,
        link=report if record["settings"]["output"]["report"] else None,
        methods=record["methods"],
    )


def _scan_cells(scan: StudyScan, row: StudyRow) -> tuple[object, ...]:
    labels = None if row.volumes_mm3 is None else (scan.folder / scan.output_name("labels.seg.nrrd")).as_posix()
    return row.name, row.status, None if scan.dicom else scan.source, labels, " ".join(row.findings)


def _typical_record(output: Path, scans: Sequence[StudyScan], rows: Sequence[StudyRow]) -> dict[str, Any] | None:
    """Return the run.json of a scan that took the commonest methods."""
    kinds = {index: tuple(sorted(row.methods.items())) for index, row in enumerate(rows) if row.volumes_mm3 is not None}
    if not kinds:
        return None
    counts = Counter(kinds.values())
    return Receipt(output, scans[max(kinds, key=lambda index: counts[kinds[index]])]).summary()[0]
