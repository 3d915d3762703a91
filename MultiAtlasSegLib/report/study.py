"""The report of a study: its review, one row a scan, worst first, and each structure's volumes across it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from MultiAtlasSegLib.core.errors import first_names
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.evaluation.statistics import FEWEST_FOR_OUTLIERS, OUTLIER_Z, robust_z
from MultiAtlasSegLib.report.cells import Cell, counted, number, sortable_table, structure_name
from MultiAtlasSegLib.report.methods import methods_section
from MultiAtlasSegLib.report.page import Html, badge, data_uri, findings_list, join, page, remark, section, tag
from MultiAtlasSegLib.report.plots import Strip, strip_plot
from MultiAtlasSegLib.report.review import labels_version, picture_sources, review_frame

STATUSES = ("error", "refused", "fail", "warn", "ok")  # worst first
_SMALLEST_LOG_SIGMA = 0.05  # so that a volume within about a fifth of the median is never an outlier
_MOST_LISTED = 3


@dataclass(frozen=True, eq=False)
class StudyRow:
    """One scan. `volumes_mm3` are those of the ids in `labels`. Without a result both are None: `findings` says why.

    Its pictures are made while the scan is in memory, and again after a correction, each from `(scan, labels, table)`:

    - `thumbnail` is what `report.slices.thumbnail` returns. The page embeds it.
    - `picture` is the path of a JPEG file that holds what `report.review_sheet.review_sheet` returns. It is too large
      to embed for every scan. Without one, the review shows the scan's own report, at `link`, or else the thumbnail.

    Both paths are relative to the study's folder, with forward slashes. `rating` is the scan's in ratings.csv: `pass`,
    `edit`, `fail` or None. `edited` labels were corrected by hand, and `stale` pictures predate that correction.
    """

    name: str
    status: str
    findings: Sequence[str] = ()
    labels: np.ndarray | None = None
    volumes_mm3: np.ndarray | None = None
    confidence: float | None = None
    thumbnail: bytes | None = None
    link: str | None = None
    methods: Mapping[str, Any] = field(default_factory=dict)
    rating: str | None = None
    stale: bool = False
    edited: bool = False
    picture: str | None = None


def study_report(
    rows: Sequence[StudyRow],
    table: LabelTable,
    record: Mapping[str, Any] | None,
    *,
    csv: bytes | None,
    folder: Path | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """Return the page that belongs in a study's folder.

    Args:
        rows: The scans, in any order.
        table: Holds every id of the rows.
        record: One scan's run.json, for the methods paragraph. None where no scan has a result.
        csv: The content of volumes.csv. Without it, the page links to that file.
        folder: The study's folder. The worst scans' `picture` files are read from it and embedded; others are linked.
        warnings: Sentences about the whole study, shown at the top.
    """
    volumes = np.full((len(rows), table.code_count), np.nan)
    for index, row in enumerate(rows):
        if row.labels is not None:
            volumes[index, table.encode(row.labels)] = row.volumes_mm3
    codes = 1 + np.flatnonzero(np.isfinite(volumes[:, 1:]).any(axis=0))
    structures, volumes = [table.by_code(code) for code in codes.tolist()], volumes[:, codes]
    outliers = volume_outliers(volumes)
    statuses = Counter(row.status for row in rows)
    target = "volumes.csv" if csv is None else data_uri(csv, "text/csv")
    return page(
        f"Study of {counted(len(rows), 'scan')}",
        f"Library: {record['inputs']['library']['name']}. Recipe: {record['recipe']}." if record else "",
        tag(
            "p",
            *(join([badge(status), f" {statuses[status]:,}\N{EM SPACE}"]) for status in STATUSES if statuses[status]),
            tag("a", "All scans", href="#scans"),
            tag("a", "Volume plots", href="#volumes") if record else None,
            tag("a", "Methods", href="#methods") if record else None,
            tag("a", "All volumes as CSV", href=target, download="volumes.csv"),
            id="summary",
        ),
        findings_list(("warn", text) for text in warnings) if warnings else None,
        review_frame(),
        _scans(rows, structures, outliers, folder),
        _plots(rows, structures, volumes, outliers, record) if record else None,
        _methods(rows, record) if record else None,
        review=True,
    )


def volume_outliers(volumes_mm3: np.ndarray) -> np.ndarray:
    """Mark, in an array of scans by structures, the volumes far from their structure's median.

    Logarithms are compared, since volumes are skewed and half is as odd as double.
    """
    outliers = np.zeros(volumes_mm3.shape, bool)
    for column, volumes in enumerate(volumes_mm3.T):
        if (volumes > 0).any():
            logarithms = np.log(np.maximum(volumes, volumes[volumes > 0].min() / 100))
            outliers[:, column] = np.abs(robust_z(logarithms, smallest_sigma=_SMALLEST_LOG_SIGMA)) > OUTLIER_Z
    return outliers


def _scans(rows: Sequence[StudyRow], structures: Sequence[Label], outliers: np.ndarray, folder: Path | None) -> Html:
    def badness(index: int) -> tuple[int, int, float]:
        return STATUSES.index(rows[index].status), -int(outliers[index].sum()), rows[index].confidence or 0

    order, cells, attributes = sorted(range(len(rows)), key=badness), [], []
    sheets = picture_sources((rows[index].picture for index in order), folder)
    for rank, (index, sheet) in enumerate(zip(order, sheets, strict=True)):
        row, unusual = rows[index], [structures[column].name for column in np.flatnonzero(outliers[index]).tolist()]
        link = quote(row.link, errors="replace") if row.link else None
        picture = None
        if row.thumbnail:
            source = data_uri(row.thumbnail, "image/jpeg")
            picture = tag("img", src=source, alt=f"labels of {row.name}", class_="thumbnail")
        findings = list(row.findings[:_MOST_LISTED])
        if len(row.findings) > _MOST_LISTED:
            findings.append(f"{len(row.findings) - _MOST_LISTED} more in its report.")
        if unusual:
            findings.append(f"Outlying volumes: {first_names(unusual, count=_MOST_LISTED)}.")
        marks = [row.status, *(["edited"] if row.edited else []), *(["stale"] if row.stale else [])]
        attributes.append(
            {
                "data_rating": row.rating or "",
                "data_labels": labels_version(row.thumbnail),
                "data_picture": sheet,
                "data_stale": "" if row.stale else None,
            }
        )
        cells.append(
            [
                tag("a", row.name, href=link) if link else row.name,
                Cell(join(map(badge, marks)), rank, numeric=False),
                picture,
                number(row.confidence, ".3f"),
                number(None if row.volumes_mm3 is None else len(unusual), "d"),
                join(tag("p", finding) for finding in findings),
                badge(row.rating) if row.rating else None,
            ]
        )
    return section(
        "scans",
        "Scans, worst first",
        remark(
            "In order of status, then of outlying volumes, then of confidence. A scan's name opens its own report, "
            "and a click elsewhere in its row shows it in the review."
        ),
        sortable_table(
            ["Scan", "Status", "", "Confidence", "Outliers", "Findings", "Rating"], cells, attributes=attributes
        ),
    )


def _plots(
    rows: Sequence[StudyRow],
    structures: Sequence[Label],
    volumes: np.ndarray,
    outliers: np.ndarray,
    record: Mapping[str, Any],
) -> Html:
    names = [row.name for row in rows]
    ranges = {row["label"]: (row["library_min_mm3"], row["library_max_mm3"]) for row in record["structures"]}
    plots = [
        strip_plot(
            structure_name(label),
            [Strip("", volumes[:, column], names, outliers[:, column])],
            band=ranges.get(label.id),
        )
        for column, label in enumerate(structures)
    ]
    return section(
        "volumes",
        "Volumes (mm³)",
        remark(
            "Green is the library's range, and the box holds the middle half of the scans. A red dot is an outlier: "
            f"point at it for its name. Its log volume is over {OUTLIER_Z} robust standard deviations from the median. "
            f"Outliers are sought from {FEWEST_FOR_OUTLIERS} scans up."
        ),
        tag("div", *plots, class_="plots"),
    )


def _methods(rows: Sequence[StudyRow], record: Mapping[str, Any]) -> Html:
    """Automatic choices may differ between scans, and a paper has to say so."""
    segmented = [row for row in rows if row.volumes_mm3 is not None]
    differences = []
    for stage in dict.fromkeys(stage for row in segmented for stage in row.methods):
        counts = Counter(str(row.methods.get(stage) or "none") for row in segmented)
        if len(counts) > 1:
            listed = ", ".join(f"{method} for {counted(count, 'scan')}" for method, count in counts.most_common())
            differences.append(f"{stage.replace('_', ' ')}: {listed}")
    caveats = []
    if differences:
        listed = "; ".join(differences)
        caveats.append(f"The methods differed between scans ({listed}). The paragraph describes the commonest.")
    if edited := sum(row.edited for row in rows):
        caveats.append(f"The labels of {counted(edited, 'scan')} were corrected by hand afterwards. Say so too.")
    return methods_section(record, caveat=" ".join(caveats) or None, one_scan=False)
