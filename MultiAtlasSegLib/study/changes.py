"""changes.csv: how each total and structure changed from one visit of a person to the next."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.io.tables import write_csv
from MultiAtlasSegLib.measures.totals import INTRACRANIAL, define_totals
from MultiAtlasSegLib.study.roster import Member

CHANGE_COLUMNS = (
    "subject",
    "from_scan",
    "to_scan",
    "from_session",
    "to_session",
    "label",
    "name",
    "from_mm3",
    "to_mm3",
    "change_mm3",
    "change_percent",
    "method",
    "status",
)

_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4}|(?<=/)\d\d)")

Row = tuple[int | None, str]  # a structure's id, or None for a total; and the name


@dataclass(frozen=True, eq=False)
class _Visit:
    """`volumes_mm3` are by `_rows(table)`, with NaN for what is no measurement. The sets hold ids."""

    member: Member
    table: LabelTable
    volumes_mm3: np.ndarray
    template: str | None
    is_doubted: bool
    flagged: frozenset[int]
    edited: frozenset[int]


class Changes:
    """Collects the measured scans of a study."""

    def __init__(self) -> None:
        self._people: dict[str, list[_Visit]] = {}
        self._tables: dict[LabelTable, LabelTable] = {}  # one copy for all scans
        self.is_longitudinal = False

    def add(self, member: Member, record: Mapping[str, Any], table: LabelTable, values: Sequence[float | None]) -> None:
        """Add a scan's `measurements`. One that has none is passed over: its neighbours are compared."""
        template = record.get("details", {}).get("longitudinal", {}).get("template")
        self.is_longitudinal |= template is not None
        if not member.subject or all(value is None for value in values):
            return
        rows, findings = record["structures"], record["quality"]["findings"]
        visit = _Visit(
            member,
            self._tables.setdefault(table, table),
            np.array(values, np.float64).round(3),
            template,
            any(finding["code"] == "visits-differ" for finding in findings),
            frozenset(row["label"] for row in rows if row["flag"] != "ok"),
            frozenset(row["label"] for row in rows if row.get("edited")),
        )
        self._people.setdefault(member.subject, []).append(visit)

    def apart(self) -> list[str]:
        """Return the subjects whose visits have no common template, though no finding says so."""
        return [
            subject
            for subject, visits in self._people.items()
            if self.is_longitudinal and len({v.template or v.member.name for v in visits if not v.is_doubted}) > 1
        ]

    def in_doubtful_order(self) -> list[str]:
        """Return the subjects whose sessions' names order the visits otherwise than listed, by the alphabet alone."""
        return [
            subject
            for subject, visits in self._people.items()
            if self.is_longitudinal
            and _in_order(visits) != visits
            and len({re.sub(r"[^a-z]", "", visit.member.session.casefold()) for visit in visits}) > 1
        ]

    def write(self, path: Path) -> None:
        pairs = (pair for visits in self._people.values() for pair in itertools.pairwise(_in_order(visits)))
        write_csv(path, CHANGE_COLUMNS, (row for pair in pairs for row in _changes(*pair)))


def _in_order(visits: list[_Visit]) -> list[_Visit]:
    sessions = [visit.member.session for visit in visits]
    return [visits[place] for place in session_order(sessions)] if all(sessions) else visits


def session_order(sessions: Sequence[str]) -> list[int]:
    """Return the places of some sessions' names, earliest first. Numbers count as numbers: ses-2 precedes ses-10."""
    if dated := _date_order(sessions):
        return dated
    try:
        return _order([float(session) for session in sessions])
    except ValueError:
        parts = [re.split(r"(\d+)", session.casefold()) for session in sessions]
        return _order([[int(part) if place % 2 else part for place, part in enumerate(each)] for each in parts])


def _date_order(sessions: Sequence[str]) -> list[int] | None:
    """Order dates that end in their year, as spreadsheets save them. Where day and month cannot be told, keep them."""
    found = [_YEAR_LAST.fullmatch(session) for session in sessions]
    dates = [[int(part) for part in each.groups()] for each in found if each]
    if len(dates) < len(sessions):
        return None
    orders = [
        _order([(date[2], date[month], date[1 - month]) for date in dates])
        for month in (0, 1)
        if all(date[month] <= 12 for date in dates)
    ]
    return orders[0] if orders and orders[0] == orders[-1] else list(range(len(sessions)))


def _order(keys: Sequence[Any]) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)


def _rows(table: LabelTable) -> dict[Row, tuple[int, ...]]:
    """Return the totals and the structures, each with the ids that it sums."""
    totals: dict[Row, tuple[int, ...]] = {(None, total.name): total.labels for total in define_totals(table)}
    return totals | {(label.id, label.name): (label.id,) for label in table}


def _changes(first: _Visit, second: _Visit) -> Iterator[tuple[object, ...]]:
    before, after = (dict(zip(_rows(v.table), v.volumes_mm3.tolist(), strict=True)) for v in (first, second))
    visits = first.member.name, second.member.name, first.member.session, second.member.session
    is_shared = first.template is not None and first.template == second.template
    edited, flagged = first.edited | second.edited, first.flagged | second.flagged
    for row, ids in (_rows(first.table) | _rows(second.table)).items():
        start, end = before.get(row, math.nan), after.get(row, math.nan)
        # As a share of their mean, so that the other order gives the same figure with the other sign.
        percent = 200 * (end - start) / (start + end) if start + end else math.nan
        figures = (None if math.isnan(x) else x for x in (start, end, round(end - start, 3), round(percent, 4)))
        method = "template" if is_shared and row != (None, INTRACRANIAL) else "separate"
        method = method if edited.isdisjoint(ids) else "edited"
        status = "ok" if is_shared and flagged.isdisjoint(ids) and method != "edited" else "warn"
        yield first.member.subject, *visits, *row, *figures, method, status
