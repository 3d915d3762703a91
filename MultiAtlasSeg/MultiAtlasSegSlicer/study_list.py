"""Every scan of a study's folder, worst first, with the ratings."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.ratings import RATINGS, RATINGS_NAME, match_ratings, read_ratings, write_ratings
from MultiAtlasSegLib.io.tables import read_csv
from MultiAtlasSegLib.pipeline.corrections import automatic_rows
from MultiAtlasSegLib.pipeline.stored_result import RECORD_NAME
from MultiAtlasSegLib.study.roster import Member, study_members

_WORST_FIRST = ("error", "refused", "fail", "warn", "ok")


@dataclass(frozen=True)
class ListedScan:
    """`cause` is its worst finding, or why it has no result. `score` is its mean expected Dice, else confidence."""

    member: Member
    status: str
    cause: str = ""
    score: float = -math.inf
    edited: bool = False

    @property
    def name(self) -> str:
        return self.member.name

    @property
    def has_result(self) -> bool:
        return self.status not in _WORST_FIRST[:2]


def list_study(study: Path) -> list[ListedScan]:
    """The order is that of the automatic labels, so it stays as it is during a review."""
    scans = [_listed(study, member) for member in study_members(study)]
    return sorted(scans, key=lambda scan: (_WORST_FIRST.index(scan.status), scan.score, scan.name))


def study_ratings(study: Path, names: list[str]) -> dict[str, str]:
    return match_ratings(read_ratings(study / RATINGS_NAME, progress=Progress()), set(names))[0]


def write_rating(study: Path, names: list[str], name: str, rating: str | None) -> None:
    """Rate one of a study's `names`, or take its rating back. The other rows stay, even those that match no scan."""
    if rating not in (*RATINGS, None):
        raise InputError(f"a rating is one of {', '.join(RATINGS)}; received '{rating}'.")
    written = read_ratings(study / RATINGS_NAME, progress=Progress())
    matched, strays = match_ratings(written, set(names))
    ratings = {stray: written[stray] for stray in strays} | matched | {name: rating}
    write_ratings(study / RATINGS_NAME, {scan: rating for scan, rating in ratings.items() if rating})


def tables_lack_ratings(study: Path, ratings: dict[str, str]) -> bool:
    rows = read_csv(study / "scans.csv", progress=Progress()) if (study / "scans.csv").is_file() else []
    return any(ratings.get(row.get("scan", ""), "") != (row.get("rating") or "") for row in rows)


def _listed(study: Path, member: Member) -> ListedScan:
    if member.failure:
        return ListedScan(member, member.failure, member.cause)
    try:
        stat = member.result(study).path(RECORD_NAME).stat()
        return ListedScan(member, *_summary(study, member.name, member.folder, member.bids_suffix, stat.st_mtime_ns))
    except (InputError, OSError) as error:
        return ListedScan(member, "error", str(error))


@functools.lru_cache(maxsize=100_000)
def _summary(study: Path, name: str, folder: str, suffix: str | None, _changed: int) -> tuple[str, str, float, bool]:
    record = Member(name, folder, suffix).result(study).record()
    rows = [row for row in automatic_rows(record) if row["voxels"]]
    scores = [row["expected_dice"] for row in rows if row.get("expected_dice")] or [row["confidence"] for row in rows]
    cause = next((finding["message"] for finding in record["quality"]["findings"]), "")
    return record["quality"]["status"], cause, sum(scores) / len(scores) if scores else -math.inf, "edit" in record
