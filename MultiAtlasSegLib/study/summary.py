"""The files that sum up a study: its tables and its report. One scan's record is in memory at a time."""

import itertools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.errors import InputError, first_names
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import staged_outputs
from MultiAtlasSegLib.io.files import reading, writing
from MultiAtlasSegLib.io.ratings import RATINGS_NAME, match_ratings, read_ratings
from MultiAtlasSegLib.io.tables import csv_line, write_csv
from MultiAtlasSegLib.io.text import write_text
from MultiAtlasSegLib.measures.statistics import STATISTICS_COLUMNS
from MultiAtlasSegLib.measures.tables import (
    ADDED_COLUMNS,
    VOLUME_COLUMNS,
    recorded_table,
    statistics_cells,
    volume_cells,
)
from MultiAtlasSegLib.measures.totals import measurements
from MultiAtlasSegLib.pipeline.stored_result import CHANGED, REVIEW_NAME
from MultiAtlasSegLib.report.scan import ranked_findings
from MultiAtlasSegLib.report.study import StudyRow, study_report
from MultiAtlasSegLib.study.changes import CHANGE_COLUMNS, Changes
from MultiAtlasSegLib.study.inputs import STUDY_FILES
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.results import SCAN_COLUMNS
from MultiAtlasSegLib.study.roster import Member, study_lock, study_members
from MultiAtlasSegLib.study.wide_table import LEADING_COLUMNS, WideTable

_VOLUME_COLUMNS = ("scan", *VOLUME_COLUMNS, "status", *ADDED_COLUMNS)
_STATISTICS_COLUMNS = ("scan", *STATISTICS_COLUMNS, "status")
_SCAN_COLUMNS = (*SCAN_COLUMNS, "expected_dice", "rating")
# Files that version 0.1.0 did not write, so that one in its folder may be the user's; and how ours begin.
_NEWER_FILES = {
    "table.csv": LEADING_COLUMNS,
    "table_normalized.csv": LEADING_COLUMNS,
    "statistics.csv": _STATISTICS_COLUMNS,
    "changes.csv": CHANGE_COLUMNS,
}
_LARGEST_EMBEDDED_CSV_BYTES = 8 << 20


def write_study(
    study: Path, *, listed: Sequence[Member] | None = None, progress: Progress | None = None
) -> dict[str, str]:
    """Write a study's tables and report, all or none, from the results in its folder. It needs no library.

    Args:
        study: The folder of one or several batches.
        listed: The scans that volumes.csv and scans.csv hold. Default: all, as in the other files.
        progress: Receives warnings about the study as a whole.

    Returns:
        Each scan's status by name.
    """
    progress = progress or Progress()
    with study_lock(study, progress):
        members = {member.name: member for member in (*study_members(study), *(listed or ()))}
        if not members:
            raise InputError(f"{study} holds no result. Give the output folder of segment or batch.")
        ratings, strays = match_ratings(read_ratings(study / RATINGS_NAME, progress=progress), members)
        summary = _Summary(study, ratings)
        for member in progress.each(list(members.values())):
            summary.add(member)
        warnings = list(summary.warnings(strays))
        _keep_users_files(study, progress)
        with staged_outputs(study, owned=STUDY_FILES, marker="scans.csv", progress=progress) as staging:
            summary.write(staging, list(members) if listed is None else [each.name for each in listed], warnings)
    for warning in warnings:
        progress.warn(warning)
    return {row.name: row.status for row in summary.rows}


@dataclass
class _Summary:
    """`volumes` and `statistics` hold each scan's lines of text, which take a fraction of its record's memory."""

    study: Path
    ratings: Mapping[str, str]
    rows: list[StudyRow] = field(default_factory=list)
    wide: WideTable = field(default_factory=WideTable)
    changes: Changes = field(default_factory=Changes)
    scans: dict[str, Sequence[object]] = field(default_factory=dict)
    volumes: dict[str, str] = field(default_factory=dict)
    statistics: list[str] = field(default_factory=list)
    labels: dict[tuple[int, str], Label] = field(default_factory=dict)
    unmeasured: list[str] = field(default_factory=list)
    by_protocol: dict[str, list[str]] = field(default_factory=dict)
    by_methods: dict[str, list[Member]] = field(default_factory=dict)

    def add(self, member: Member) -> None:
        name, rating = member.name, self.ratings.get(member.name)
        try:
            record = None if member.failure else member.result(self.study).record()
        except InputError as error:
            member, record = replace(member, failure="error", cause=str(error)), None
        if record is None:
            self.rows.append(StudyRow(name, member.failure, [member.cause], rating=rating))
            self.scans[name] = name, member.failure, member.source, None, member.cause, None, rating
            self.wide.add((name, member.subject, member.session, member.failure, rating))
            return
        receipt, table, status = Receipt(self.study, member), recorded_table(record), record["quality"]["status"]
        if changed := receipt.labels_changed(record):
            self.unmeasured.append(name)
        values = [] if changed or rating == "fail" else measurements(record, table)
        self.wide.add((name, member.subject, member.session, status, rating), table, values)
        self.changes.add(member, record, table, values)
        self.rows.append(self._row(member, record, table, receipt.thumbnail(record)))
        expected = [row["expected_dice"] for row in record["structures"] if row.get("expected_dice") is not None]
        mean_dice = round(sum(expected) / len(expected), 3) if expected else None
        labels, findings = _inside(member, "labels.seg.nrrd"), " ".join(self.rows[-1].findings)
        self.scans[name] = name, status, member.source, labels, findings, mean_dice, rating
        cells, released = map(volume_cells, record["structures"]), len(VOLUME_COLUMNS)
        self.volumes[name] = "".join(csv_line((name, *row[:released], status, *row[released:])) for row in cells)
        if statistics := record.get("statistics"):
            kept = _measured_statistics(statistics, table, values)
            self.statistics.append("".join(csv_line((name, *statistics_cells(row), status)) for row in kept))
        settings = {section: values for section, values in record["settings"].items() if section != "output"}
        protocol = [record["versions"]["multiatlasseg"], record["inputs"]["library"]["sha256"], settings]
        protocol.append([row["label"] for row in record["structures"]])
        self.by_protocol.setdefault(json.dumps(protocol, sort_keys=True), []).append(name)
        self.by_methods.setdefault(json.dumps(record["methods"], sort_keys=True), []).append(member)

    def warnings(self, strays: Sequence[str]) -> Iterator[str]:
        if self.unmeasured:
            yield (
                f"the labels of {first_names(self.unmeasured)} have changed since they were measured, so their cells "
                "in table.csv are empty. Run measure on the study."
            )
        if len(self.by_protocol) > 1:
            others = [name for names in sorted(self.by_protocol.values(), key=len)[:-1] for name in names]
            yield (
                f"{first_names(others)} came from another library, other settings, other structures or another "
                "version than the other results, so their volumes and totals may not be comparable. Each run.json "
                "says how its result was made."
            )
        if apart := self.changes.apart():
            yield (
                f"the visits of {first_names(apart)} were not all labelled together, so changes.csv compares separate "
                "results. Run one longitudinal batch that lists all of a subject's scans."
            )
        if doubtful := self.changes.in_doubtful_order():
            yield (
                f"changes.csv orders the visits of {first_names(doubtful)} by their sessions' names, and the list had "
                "another order. If the list is right, the signs are wrong: number the sessions, as in 1-pre and 2-post."
            )
        if strays:
            yield f"{RATINGS_NAME} rates {first_names(strays)}, which the study does not hold."

    def write(self, folder: Path, listed: Sequence[str], warnings: Sequence[str]) -> None:
        lines = (self.volumes.get(name, "") for name in listed)
        write_text(folder / "volumes.csv", "".join([csv_line(_VOLUME_COLUMNS), *lines]))
        write_csv(folder / "scans.csv", _SCAN_COLUMNS, (self.scans[name] for name in listed))
        self.wide.write(folder / "table.csv", folder / "table_normalized.csv")
        if self.changes.is_longitudinal:
            self.changes.write(folder / "changes.csv")
        if self.statistics:
            write_text(folder / "statistics.csv", "".join([csv_line(_STATISTICS_COLUMNS), *self.statistics]))
        typical = max(self.by_methods.values(), key=len)[0].result(self.study).record() if self.by_methods else None
        whole = "".join([csv_line(_VOLUME_COLUMNS), *self.volumes.values()]).encode(errors="replace")
        embedded = whole if len(whole) <= _LARGEST_EMBEDDED_CSV_BYTES else None
        table = LabelTable(self.labels.values())
        page = study_report(self.rows, table, typical, csv=embedded, folder=self.study, warnings=warnings)
        write_text(folder / "report.html", page)

    def _row(self, member: Member, record: Mapping[str, Any], table: LabelTable, thumbnail: bytes | None) -> StudyRow:
        structures = record["structures"]
        found = [row["confidence"] for row in structures if row["voxels"]]
        link, picture = (
            _inside(member, name) if member.output_name(name) in record["outputs"] else None
            for name in ("report.html", REVIEW_NAME)
        )
        return StudyRow(
            member.name,
            record["quality"]["status"],
            findings=[text for severity, text in ranked_findings(record) if severity != "note"],
            labels=np.array([self._shared_id(table.by_id(row["label"])) for row in structures], np.int64),
            volumes_mm3=np.array([row["volume_mm3"] for row in structures], np.float64),
            confidence=sum(found) / len(found) if found else None,
            thumbnail=thumbnail,
            link=link,
            methods=record["methods"],
            rating=self.ratings.get(member.name),
            stale=record.get("stale_pictures", False),
            edited="edit" in record,
            picture=picture,
        )

    def _shared_id(self, label: Label) -> int:
        """Two libraries may use one id for two structures, which must not share a plot."""
        key = label.id, label.name
        if key not in self.labels:
            used = {each.id for each in self.labels.values()}
            self.labels[key] = replace(label, id=max(used) + 1) if label.id in used else label
        return self.labels[key].id


def _measured_statistics(
    rows: Sequence[Mapping[str, Any]], table: LabelTable, values: Sequence[float | None]
) -> Iterator[Mapping[str, Any]]:
    """Drop the figures of each structure that has voxels, but no volume among the scan's `measurements`."""
    measured = {label.id for label, value in zip(table, values[-len(table) :], strict=False) if value is not None}
    for row in rows:
        is_kept = row["label"] in measured or not row.get("count")
        yield row if is_kept else {key: row[key] for key in ("image", "label", "name")}


def _inside(member: Member, name: str) -> str:
    return f"{member.folder}/{member.output_name(name)}"


def _keep_users_files(study: Path, progress: Progress) -> None:
    for name, columns in _NEWER_FILES.items():
        if (study / name).is_file():
            start = ",".join(columns).encode()
            with reading(study / name), (study / name).open("rb") as file:
                if file.read(len(start)) == start:
                    continue
            places = (study / CHANGED / f"{number}-{name}" for number in itertools.count(1))
            place = next(place for place in places if not place.exists())
            with writing(place):
                os.renames(study / name, place)
            progress.warn(f"{study / name} was not as this program writes it. It is now {place}.")
