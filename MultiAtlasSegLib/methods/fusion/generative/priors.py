"""LogOdds label priors (Iglesias et al. 2012, table 1, equation 2), kept for a few candidate labels a voxel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.generative import candidate_labels, log_odds_priors
from MultiAtlasSegLib.kernels.smoothing import kernel_input
from MultiAtlasSegLib.methods.fusion.blocks import disagreement

_REACH_VOXELS = 2  # borders are sought this far; a farther one counts as one voxel beyond it
_CHUNK_VOXELS = 1 << 13


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some contested voxels, none of which touches another.

    Voxel `first + v` has the candidates `starts[v]` to `starts[v + 1]`. `priors` is (candidates, atlases), and sums to
    1 over a voxel's candidates. `neighbours` (voxels, 6) numbers the contested voxels around each, with -1 for none.
    """

    first: int
    starts: np.ndarray
    codes: np.ndarray
    priors: np.ndarray
    neighbours: np.ndarray


@dataclass(frozen=True, eq=False)
class LabelPriors:
    """The contested voxels as flat indices: one colour of a checkerboard, then the other, each in chunks."""

    voxels: np.ndarray
    colours: tuple[list[Chunk], list[Chunk]]

    @property
    def chunks(self) -> list[Chunk]:
        return [*self.colours[0], *self.colours[1]]


def label_priors(labels: Sequence[LabelMap], *, rho: float, backend: Backend, progress: Progress) -> LabelPriors:
    """Where the atlases disagree, give a prior to each label that one of them proposes. `rho` is per voxel."""
    grid, reach = labels[0].grid, _REACH_VOXELS
    contested = disagreement([each.voxels for each in labels])
    stack = np.stack([np.pad(each.voxels, reach, mode="edge") for each in labels], axis=-1)
    strides = np.array([stack.shape[1] * stack.shape[2], stack.shape[2], 1])
    faces = np.concatenate([strides, -strides])
    offsets, distances = _search_order(grid.spacing_mm / grid.spacing_mm.min())
    steps, odds = offsets @ strides, np.exp(rho * np.array([-distances, distances])).astype(np.float32)

    indices = np.nonzero(contested)
    is_odd = (indices[0] + indices[1] + indices[2]) % 2 == 1
    order = np.argsort(is_odd, kind="stable")
    places = np.ravel_multi_index([index[order] + reach for index in indices], stack.shape[:3])
    rows = kernel_input(stack, np.uint16).reshape(-1, len(labels))
    numbers = np.full(len(rows), -1, np.int32)
    numbers[places] = np.arange(len(order))

    def chunk(span: tuple[int, int]) -> Chunk:
        here = places[slice(*span)]
        starts, codes = backend.kernel(candidate_labels)(rows, here)
        priors = backend.kernel(log_odds_priors)(rows, here, starts, codes, steps, odds)
        return Chunk(span[0], starts, codes, priors, numbers[here[:, None] + faces])

    def colour(first: int, last: int, step: Progress) -> list[Chunk]:
        return backend.map(chunk, list(itertools.pairwise([*range(first, last, _CHUNK_VOXELS), last])), step)

    evens = len(order) - int(is_odd.sum())
    colours = colour(0, evens, progress.part(0, 0.5)), colour(evens, len(order), progress.part(0.5, 1))
    return LabelPriors(np.flatnonzero(contested)[order], colours)


def _search_order(spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets within reach, nearest first, and a border's distance if found at each, then if at none."""
    offsets = np.array(list(itertools.product(range(-_REACH_VOXELS, _REACH_VOXELS + 1), repeat=3)))
    lengths = np.linalg.norm(offsets * spacing, axis=1)
    order = np.argsort(lengths, kind="stable")[1:]
    order = order[lengths[order] < _REACH_VOXELS + 0.2]
    return offsets[order], np.append(lengths[order], _REACH_VOXELS + 1) - 0.5  # a border lies between two centres
