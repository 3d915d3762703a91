"""Which levels of a pyramid a coarse-to-fine method visits."""

from __future__ import annotations

from collections.abc import Sequence

from MultiAtlasSegLib.registration.pyramid import Pyramid

_FEWEST_VOXELS = 12  # a level whose longest side is shorter holds no shape
_MOST_COARSE_VOXELS = 36  # while the coarsest level's longest side is longer, a still coarser one is added


def scheduled_levels(
    scan: Pyramid, iterations: Sequence[int], *, fewest_voxels: int = _FEWEST_VOXELS
) -> list[tuple[int, int]]:
    """Return `(halvings, iterations)`, coarse to fine. The last of `iterations` is for the scan's own resolution.

    A coarser level is left out where its longest side has under `fewest_voxels`. If that leaves nothing to do, the
    finest count that was left out moves to the coarsest level that is large enough.
    """
    counts = list(iterations)
    while max(scan.level(len(counts) - 1).grid.shape) > _MOST_COARSE_VOXELS:
        counts.insert(0, counts[0])
    asked = [(len(counts) - 1 - place, count) for place, count in enumerate(counts) if count]
    coarsest = sum(max(scan.level(halvings).grid.shape) >= fewest_voxels for halvings in range(1, len(counts)))
    kept = [(halvings, count) for halvings, count in asked if halvings <= coarsest]
    return kept or [(coarsest, count) for _, count in asked[-1:]]
