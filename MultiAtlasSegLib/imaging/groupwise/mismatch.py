"""What is left between a scan and its group's mean, once the scanner's part in that is taken out."""

from collections.abc import Sequence

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.warping import resample_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input

_FIT_VOXELS = 60_000
_GAIN_SIGMA_VOXELS = 2.0  # a wider one leaves enough shading to move the faint borders of the deep nuclei
_SHADING_SIGMA_VOXELS = 7.0
_NOISE_SIGMA_VOXELS = 1.5
_LEAST_NOISE = 0.002  # intensities run from 0 to 1
_CHI_SQUARE_MEDIAN = 0.455


def mismatch(
    image: np.ndarray, mean: np.ndarray, slopes: Sequence[np.ndarray], known: np.ndarray, backend: Backend
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """Return `image - mean`, its derivatives by a shift along each axis, and each voxel's weight.

    Three things are fitted and removed, since each would pass for a moved edge: another contrast (a cubic of the mean),
    another sharpness along each axis (its second derivatives), and other shading (a local gain).

    Args:
        slopes: The mean's derivatives. All arrays lie on one grid.
        known: The mask outside which the weights are 0.
    """
    shading, gain = (_LocalGain(mean * known, sigma, backend) for sigma in (_SHADING_SIGMA_VOXELS, _GAIN_SIGMA_VOXELS))
    # The narrow fit would turn a slope of the shading into a shift, so a wide one takes that out first.
    residual, chosen = shading.removed(shading.removed((image - mean) * known)), np.flatnonzero(known)
    chosen = chosen[:: max(1, len(chosen) // _FIT_VOXELS) | 1]
    square = mean * mean
    shapes = [np.ones_like(mean), square, square * mean, *(second_derivative(mean, axis) for axis in range(3))]
    samples = gain.removed_at([*shapes, residual], chosen)
    terms, values, weights = samples[:-1], samples[-1], np.ones(len(chosen))
    for _ in range(2):
        normal = np.einsum("an,bn->ab", terms * weights, terms)
        factors = np.linalg.lstsq(normal, np.einsum("an,n->a", terms, values * weights), rcond=1e-10)[0]
        squares = np.square(values - np.einsum("a,an->n", factors, terms))
        variance = float(np.median(squares)) / _CHI_SQUARE_MEDIAN + _LEAST_NOISE**2
        weights = 1 / (1 + squares / (4 * variance))  # Cauchy's
    for factor, shape in zip(factors.tolist(), shapes, strict=True):
        residual -= factor * shape
    residual = gain.removed(residual * known)
    # Flow, ghosts and new lesions fit no deformation, and so count for less.
    weight = known / (1 + gaussian(residual * residual, _NOISE_SIGMA_VOXELS, backend) / variance)
    return residual, [gain.removed(slope) for slope in slopes], weight


class _LocalGain:
    """Fits an image, around each voxel, as a multiple of `mean`. The fit runs at half the resolution."""

    def __init__(self, mean: np.ndarray, sigma_voxels: float, backend: Backend) -> None:
        self._sigma_cells = sigma_voxels / 2
        self._mean, self._backend, self._grid = mean, backend, Grid(mean.shape, np.eye(4))
        square = self._products(mean)
        self._square = square + 1e-3 * square.max() + 1e-12

    def removed(self, voxels: np.ndarray) -> np.ndarray:
        gain = Scan(self._products(voxels) / self._square, self._grid.coarsened(2))
        return np.asarray(voxels - resample_scan(gain, self._grid, backend=self._backend).voxels * self._mean)

    def removed_at(self, images: Sequence[np.ndarray], chosen: np.ndarray) -> np.ndarray:
        """As `removed`, for several images but only at some flat indices."""
        cells = kernel_input((np.array(np.unravel_index(chosen, self._mean.shape)) - 0.5) / 2)
        sample, mean = self._backend.kernel(sample_linear), self._mean.take(chosen)
        rows = [each.take(chosen) - mean * sample(self._products(each) / self._square, cells, True) for each in images]
        return np.array(rows, np.float64)

    def _products(self, voxels: np.ndarray) -> np.ndarray:
        return gaussian(block_sums(voxels * self._mean, 2), self._sigma_cells, self._backend)


def second_derivative(voxels: np.ndarray, axis: int) -> np.ndarray:
    derivative = np.zeros_like(voxels)
    inner, lines = np.moveaxis(derivative, axis, 0)[1:-1], np.moveaxis(voxels, axis, 0)
    inner[:] = lines[2:] + lines[:-2] - 2 * lines[1:-1]
    return derivative


def block_sums(voxels: np.ndarray, side: int | np.ndarray) -> np.ndarray:
    """Sum a 3D array over blocks, with one side or one per axis. They are the voxels of `Grid.coarsened`."""
    for axis, count in enumerate(np.broadcast_to(side, 3).tolist()):
        lines = np.moveaxis(voxels, axis, 0)
        sums = lines[::count].copy(order="K")
        for offset in range(1, count):
            sums[: len(lines[offset::count])] += lines[offset::count]
        voxels = np.moveaxis(sums, 0, axis)
    return voxels
