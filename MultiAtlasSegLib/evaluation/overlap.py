"""Voxel counts of two label arrays and of their agreement. Cost follows the labels present, not the largest id."""

from dataclasses import dataclass

import numpy as np

_LARGEST_HISTOGRAM = 1 << 20


@dataclass(frozen=True)
class Overlap:
    """How many voxels a label has in the first array, in the second, and in both."""

    first: int
    second: int
    both: int

    @property
    def dice(self) -> float:
        return 2 * self.both / (self.first + self.second)

    @property
    def ratio(self) -> float:
        """Intersection over union."""
        return self.both / (self.first + self.second - self.both)


def count_labels(labels: np.ndarray) -> dict[int, int]:
    """Return the number of voxels of each label that is present, in order and without the background."""
    present = labels[labels != 0]
    if present.size and present.min() > 0 and present.max() < _LARGEST_HISTOGRAM:
        histogram = np.bincount(present.astype(np.intp))
        ids = np.flatnonzero(histogram)
        counts = histogram[ids]
    else:
        ids, counts = np.unique(present, return_counts=True)
    return dict(zip(ids.tolist(), counts.tolist(), strict=True))


def overlap_by_label(first: np.ndarray, second: np.ndarray) -> dict[int, Overlap]:
    """Return the overlap of every label that either array holds."""
    if first.shape != second.shape:
        raise ValueError(f"expected arrays of one shape; received {first.shape} and {second.shape}")
    in_first, in_second, in_both = count_labels(first), count_labels(second), count_labels(first[first == second])
    return {
        label: Overlap(in_first.get(label, 0), in_second.get(label, 0), in_both.get(label, 0))
        for label in sorted(in_first.keys() | in_second.keys())
    }


def dice_by_label(a: np.ndarray, b: np.ndarray) -> dict[int, float]:
    """Return the Dice coefficient of every label that either array holds. One that the other lacks scores 0."""
    return {label: overlap.dice for label, overlap in overlap_by_label(a, b).items()}
