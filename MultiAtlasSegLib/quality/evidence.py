"""What the checks share. They work on samples, so that they add little to a run."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import LabelTable

_COVERAGE_SAMPLES = 150_000
_MOST_NAMES = 5


def known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the mean of the values that are not NaN; NaN, without a warning, where there is none."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.asarray(np.nansum(values, axis=axis) / np.where(counts > 0, counts, np.nan))


def labelled_points(labels: LabelMap) -> tuple[np.ndarray, np.ndarray]:
    """Return the world positions and the codes of an even sample of the labelled voxels."""
    step = sample_step(labels.grid.size, _COVERAGE_SAMPLES)
    sample = labels.voxels[::step, ::step, ::step]
    return labels.grid.to_world(np.argwhere(sample) * step), sample[sample != 0]


def sample_step(size: int, wanted: int) -> int:
    return max(1, round((size / wanted) ** (1 / 3)))


def structures_finding(
    severity: Literal["warn", "fail"], code: str, text: str, codes: Iterable[int], table: LabelTable
) -> Finding:
    """Return a finding about some structures. Their names take the place of `{}` in the text."""
    labels = [table.by_code(int(each)) for each in codes]
    names = ", ".join(label.name for label in labels[:_MOST_NAMES])
    names += f" and {len(labels) - _MOST_NAMES} more" if len(labels) > _MOST_NAMES else ""
    return Finding(severity, code, text.replace("{}", names), tuple(label.id for label in labels))
