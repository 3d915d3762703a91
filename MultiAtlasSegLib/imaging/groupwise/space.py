"""The affine alignment of one person's scans, and the space that lies midway between them."""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, affine_through, apply_matrix

_MEAN_ROUNDS = 4


def midway(grids: Sequence[Grid], affines: Sequence[np.ndarray]) -> tuple[Grid, list[np.ndarray]]:
    """Return the grid of the scans' mean space, and the 4x4 map from there to each scan.

    The space has their mean size and shape. Its axes are the mean of their voxel axes, so all are interpolated alike
    (Reuter et al. 2012). It has their finest voxel size along each axis, and covers what any of them shows.

    Args:
        grids: The scans' grids.
        affines: The 4x4 maps to the scans' worlds from any one space.
    """
    to_common = [np.linalg.inv(affine) for affine in affines]
    first = to_common[0][:3, :3] @ _axes(grids[0])
    frames, spacings_mm = [], []
    for grid, back in zip(grids, to_common, strict=True):
        frame = back[:3, :3] @ _axes(grid)
        turn = Grid((1, 1, 1), affine_through(np.linalg.solve(first, frame), np.zeros(3), np.zeros(3)))
        order, flips = turn.canonical_axes()
        frames.append(frame[:, order] * np.where(flips, -1, 1))
        spacings_mm.append(grid.spacing_mm[list(order)])
    frame = first
    for _ in range(_MEAN_ROUNDS):  # Karcher's mean: the logarithms of the maps to the scans sum to nothing
        frame = frame @ _exponential(np.mean([_logarithm(np.linalg.solve(frame, each)) for each in frames], axis=0))
    centre = np.mean([apply_matrix(back, grid.centre) for grid, back in zip(grids, to_common, strict=True)], axis=0)
    # The new world lies like the first scan's, so that its directions keep their anatomical meaning.
    to_common_space = affine_through(frame @ _axes(grids[0]).T, grids[0].centre, centre)
    maps = [affine @ to_common_space for affine in affines]

    spacing_mm = np.min(spacings_mm, axis=0)
    lattice = Grid((1, 1, 1), affine_through(_axes(grids[0]) * spacing_mm, np.zeros(3), grids[0].centre))
    corners = [lattice.to_index(apply_matrix(np.linalg.inv(m), g.corners)) for g, m in zip(grids, maps, strict=True)]
    low, high = np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))
    shape = np.round(high - low).astype(int) + 1
    shift = affine_through(np.eye(3), (shape - 1) / 2, (low + high) / 2)
    return Grid(shape, lattice.index2world @ shift), maps


def _axes(grid: Grid) -> np.ndarray:
    """Return the orthogonal matrix nearest to a grid's directions, which may be sheared."""
    left, _, right = np.linalg.svd(grid.index2world[:3, :3] / grid.spacing_mm)
    return np.asarray(left @ right)


def _logarithm(matrix: np.ndarray) -> np.ndarray:
    from scipy import linalg

    return np.asarray(linalg.logm(matrix).real)


def _exponential(matrix: np.ndarray) -> np.ndarray:
    from scipy import linalg

    return np.asarray(linalg.expm(matrix))
