"""Regional statistics: the values of another image, such as FA, PET or a T1 map, in each structure."""

from dataclasses import dataclass, fields

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import LabelTable

_PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
_TIE_VOXELS = 1e-3  # a point midway between two voxels takes the same one, however the headers were rounded
_POINTS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class RegionStatistics:
    """A row of statistics.csv. The figures are in the image's unit, and None where too few voxels have a value.

    The structure's voxels are `count` with a value, `nan_count` where the image is NaN or infinite, and
    `outside_count` beyond the image. `std` is the sample standard deviation; `p5` is the 5th percentile.
    """

    image: str
    label: int
    name: str
    count: int
    nan_count: int
    outside_count: int
    mean: float | None = None
    std: float | None = None
    min: float | None = None
    p5: float | None = None
    p25: float | None = None
    median: float | None = None
    p75: float | None = None
    p95: float | None = None
    max: float | None = None


STATISTICS_COLUMNS = tuple(member.name for member in fields(RegionStatistics))


def region_statistics(name: str, image: Scan, labels: LabelMap, table: LabelTable) -> list[RegionStatistics]:
    """Return the statistics of `image`, called `name`, in each structure of `table`. `labels` holds ids.

    The grids may differ. Each labelled voxel takes the value of the image's voxel in which its centre lies, so no
    value is interpolated, and a NaN does not spread.
    """
    labelled = np.nonzero(labels.voxels)
    codes = table.encode(labels.voxels[labelled])
    values, inside = _sampled(image.canonical(), labels, labelled)
    usable = inside & np.isfinite(values)
    counts, nans, outside = (
        np.bincount(codes[chosen], minlength=table.code_count).tolist()
        for chosen in (usable, inside & ~usable, ~inside)
    )
    by_code = np.split(values[usable][np.argsort(codes[usable], kind="stable")], np.cumsum(counts)[:-1])
    return [
        RegionStatistics(name, label.id, label.name, counts[code], nans[code], outside[code], *_figures(by_code[code]))
        for code, label in enumerate(table, start=1)
    ]


def _sampled(image: Scan, labels: LabelMap, voxels: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the image's value at some voxels of the labels, and whether each lies inside the image."""
    values, inside = np.zeros(len(voxels[0]), np.float32), np.zeros(len(voxels[0]), bool)
    for start in range(0, len(values), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        points = labels.grid.to_world(np.column_stack([along[part] for along in voxels]))
        indices = np.floor(image.grid.to_index(points) + 0.5 + _TIE_VOXELS)
        inside[part] = ((indices >= 0) & (indices < image.grid.shape)).all(axis=1)
        values[part][inside[part]] = image.voxels[tuple(indices[inside[part]].astype(np.intp).T)]
    return values, inside


def _figures(values: np.ndarray) -> list[float | None]:
    if not values.size:
        return []
    values = values.astype(np.float64)
    deviation = float(values.std(ddof=1)) if values.size > 1 else None
    return [float(values.mean()), deviation, *np.percentile(values, _PERCENTILES).tolist()]
