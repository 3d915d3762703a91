"""One Gauss-Newton step of a registration whose deformation may change its rate of expansion at regions' borders.

The deformation is `v = u + B a`. `u` is smooth. `B a` is the curl-free field whose divergence is `a[s]` within region
`s`, so a whole region can shrink at almost no cost, where a smooth field would spread that loss over its neighbours.
The step minimises `v' H v / 2 + f' v + u' R u / 2 + c a' a / 2` by conjugate gradients. `R` is the bending energy.
It and `B` are diagonal in the Fourier domain, so the control grid is periodic and needs a margin.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from MultiAtlasSegLib.core.progress import Progress

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

TENSOR_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_BENDING_CELLS = 1.8  # u keeps no wavelength below 2 pi times this, where edges are of mean strength
# c grows with a region's evidence, so that faint and small ones lose no greater share of their change than others.
# That share, about a tenth, offsets what the fit adds because cells blur the border.
_EXPANSION_COST, _LEAST_COST = 0.3, 2.0
_STRONG_EDGES = 1.5  # times the mean; stronger ones add no evidence
_TOLERANCE = 0.02  # of the first residual
_MOST_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class Deformation:
    """`smooth` is u and `total` is v, of shape (3, *cells), along the grid's axes. `expansions` is a, by region."""

    smooth: np.ndarray
    total: np.ndarray
    expansions: np.ndarray

    def __sub__(self, other: Deformation) -> Deformation:
        return Deformation(self.smooth - other.smooth, self.total - other.total, self.expansions - other.expansions)

    def __mul__(self, factor: float) -> Deformation:
        return Deformation(self.smooth * factor, self.total * factor, self.expansions * factor)


class Solver:
    """The model on one control grid. Lengths are in units of a typical cell.

    Args:
        shape: The number of cells along each axis.
        spacing: A cell's three sides.
        regions: Of shape (cells, regions): the share of each cell that each region fills. Default: no region.
    """

    def __init__(self, shape: tuple[int, int, int], spacing: np.ndarray, regions: csr_matrix | None = None) -> None:
        from scipy import fft

        self._fft, self._shape, self._regions = fft, shape, regions
        cycles = np.meshgrid(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]), indexing="ij", sparse=True)
        waves = [(2 * np.pi * each / side).astype(np.float32) for each, side in zip(cycles, spacing, strict=True)]
        squared = sum(wave * wave for wave in waves)
        self._bending = np.asarray((_BENDING_CELLS**2 * squared) ** 2, np.float32)
        self._damping = 1 / (1 + self._bending)
        self._counts = np.where((cycles[2] == 0) | (cycles[2] == 0.5), 1, 2).ravel() / np.prod(shape)
        if regions is not None:
            waves = [wave * (np.abs(each) < 0.5) for wave, each in zip(waves, cycles, strict=True)]
            self._potential = np.stack([wave / np.maximum(squared, 1e-12) for wave in waves]) * np.complex64(-1j)

    def step(self, start: Deformation, tensor: np.ndarray, force: np.ndarray, progress: Progress) -> Deformation:
        """Return the next deformation.

        Args:
            start: The deformation about which the images were linearised.
            tensor: H, by `TENSOR_ENTRIES`, of shape (6, *cells). Its diagonal's mean is 1 where the images show.
            force: The mismatch's gradient at `start`, on the same scale, of shape (3, *cells).
        """
        smooth = self._spectrum(start.smooth)
        evidence = self._evidence(tensor)
        costs = _LEAST_COST + _EXPANSION_COST * evidence
        left, left_a = self._gradient(-self._spectrum(force), -smooth, -costs * start.expansions)
        found, found_a = np.zeros_like(left), np.zeros_like(left_a)
        way, way_a, size, first = found, found_a, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            progress.check()
            scaled = left * self._damping
            scaled_a = left_a / (costs + _BENDING_CELLS**2 / 4 * evidence)
            size, before = self._dot(left, scaled) + float(np.sum(left_a * scaled_a)), size
            first = size if first is None else first
            if size <= _TOLERANCE**2 * first:
                break
            way, way_a = scaled + (size / before) * way, scaled_a + (size / before) * way_a
            way_smooth, way_total = self._fields(way, way_a)
            pull = self._spectrum(_multiplied(tensor, self._field(way_total)))
            bent, bent_a = self._gradient(pull, way_smooth, costs * way_a)
            stride = size / (self._dot(way, bent) + float(np.sum(way_a * bent_a)))
            found, found_a = found + stride * way, found_a + stride * way_a
            left, left_a = left - stride * bent, left_a - stride * bent_a
        smooth, total = map(self._field, self._fields(found, found_a))
        return Deformation(start.smooth + smooth, start.total + total, start.expansions + found_a)

    def _evidence(self, tensor: np.ndarray) -> np.ndarray:
        """Return each region's cells times the mean strength of its edges."""
        if self._regions is None:
            return np.zeros(0)
        sizes = np.asarray(self._regions.sum(axis=0)).ravel()
        return np.asarray(np.minimum(self._regions.T @ tensor[:3].mean(axis=0).ravel(), _STRONG_EDGES * sizes))

    def _fields(self, free: np.ndarray, expansions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the spectra of u and v. The unknown `free` takes in the smooth part of `B a`, which decouples them."""
        if self._regions is None:
            return free, free
        source = self._regions @ expansions.astype(np.float32)
        flow = self._potential * self._spectrum(source.reshape(self._shape))
        smooth = free - self._damping * flow
        return smooth, smooth + flow

    def _gradient(self, pull: np.ndarray, smooth: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy's gradient by the two unknowns, from the spectra of `H v + f` and u, and from `c a`."""
        by_free = pull + self._bending * smooth
        if self._regions is None:
            return by_free, cost
        source = (self._potential * (smooth - pull)).sum(axis=0) * (1 - self._damping)
        return by_free, self._regions.T @ self._field(source).ravel() + cost

    def _spectrum(self, field: np.ndarray) -> np.ndarray:
        return np.asarray(self._fft.rfftn(field, axes=(-3, -2, -1)))

    def _field(self, spectrum: np.ndarray) -> np.ndarray:
        return np.asarray(self._fft.irfftn(spectrum, self._shape, axes=(-3, -2, -1)))

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the inner product of two fields from their half spectra. BLAS's sums would depend on threads."""
        counts = np.repeat(self._counts, 2)
        pair = (np.ascontiguousarray(each).view(np.float32).reshape(-1, len(counts)) for each in (first, second))
        return float(np.sum(np.einsum("nk,nk->k", *pair) * counts))


def _multiplied(tensor: np.ndarray, field: np.ndarray) -> np.ndarray:
    product = tensor[:3] * field
    for entry, (row, column) in zip(tensor[3:], TENSOR_ENTRIES[3:], strict=True):
        product[row] += entry * field[column]
        product[column] += entry * field[row]
    return product
