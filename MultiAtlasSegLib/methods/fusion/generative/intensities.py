"""The scan's intensities given its labels: Gaussian mixtures under a bias field (Iglesias et al. 2012, equations 3, 4).

Corrected intensities are binned finely. The mixtures are then fitted to histograms, and looked up in a table.
"""

import numpy as np

from MultiAtlasSegLib.kernels.polynomials import fit_polynomial, polynomial_on

_BINS, _RANGE = 384, 1.5  # one more bin holds the padding of a stripped scan
_LEVELS = (np.arange(_BINS) + 0.5) * (_RANGE / _BINS)
_LEAST_VARIANCE = 1e-4  # for intensities from 0 to 1
_OUTLIERS = 1e-3  # of each class's voxels may have any intensity, as in a lesion
_LEAST_SHARE = 1e-6
_MIXTURE_ITERATIONS = 5
_BIAS_STRIDES = (1.5, 0.5, 0.1)


class IntensityModel:
    """The parameters, fitted to entries: pairs of a voxel (a flat index) and a class that it may have.

    `components` counts each class's Gaussians. The scan is corrected by multiplying it with `exp(log_gain)`.
    """

    def __init__(
        self,
        scan: np.ndarray,
        voxels: np.ndarray,
        classes: np.ndarray,
        probabilities: np.ndarray,
        *,
        components: np.ndarray,
        bias_degree: int,
    ) -> None:
        self._scan, self._voxels, self._degree, self._count = scan, voxels, bias_degree, len(components)
        self._rows = classes.astype(np.intp) * (_BINS + 1)
        self._used = np.zeros(scan.shape, bool)
        self._used.put(voxels, True)
        self._used &= scan > 0
        self.log_gain = np.zeros(scan.shape, np.float32)
        self._cells = self._binned(self.log_gain)
        self._padding = np.zeros(self._count)
        # At first, a class's components split its histogram into equal parts.
        counts = self._histograms(probabilities)[:, :-1]
        ranks = (counts.cumsum(axis=1) - counts / 2) / counts.sum(axis=1, keepdims=True)
        owners = np.minimum((ranks * components[:, None]).astype(int), components[:, None] - 1)
        self._fit_components(counts[:, None] * (owners[:, None] == np.arange(components.max())[:, None]))

    def update(self, weights: np.ndarray) -> None:
        """Refit to weighted entries. Every voxel must weigh the same in all. Their log likelihood never falls."""
        self._update_mixtures(weights)
        if self._degree and self._used.any():
            self._update_bias(weights)

    def likelihoods(self) -> np.ndarray:
        """Return each entry's density, as float32, without the factor that all classes of a voxel share."""
        return self._table().astype(np.float32).take(self._cells)

    def _update_mixtures(self, weights: np.ndarray) -> None:
        histograms = self._histograms(weights)
        self._padding = np.clip(histograms[:, -1] / histograms.sum(axis=1), _LEAST_SHARE, 1 - _LEAST_SHARE)
        for _ in range(_MIXTURE_ITERATIONS):
            self._fit_components(histograms[:, None, :-1] * self._responsibilities())

    def _update_bias(self, weights: np.ndarray) -> None:
        """Take a Gauss-Newton step on the polynomial's coefficients, as long as the likelihood gains by it."""
        precisions = self._responsibilities() / self._variances[..., None]
        slopes = 1 - _LEVELS * (precisions * (_LEVELS - self._means[..., None])).sum(axis=1)
        curvatures = 1 + _LEVELS**2 * precisions.sum(axis=1)
        slope, curvature = (self._by_voxel(table, weights) for table in (slopes, curvatures))
        coefficients = fit_polynomial(slope / np.maximum(curvature, 1e-6), curvature, self._degree)
        step = polynomial_on(coefficients, self._scan.shape)
        # A constant gain is the means' business. Without one, the correction's Jacobian drops out of the likelihood.
        step -= np.float32(step.mean(where=self._used, dtype=np.float64))
        logs = np.log(self._table()).astype(np.float32)

        def expected(cells: np.ndarray) -> float:
            return float((weights * logs.take(cells)).sum(dtype=np.float64))

        before = expected(self._cells)
        for stride in _BIAS_STRIDES:
            log_gain = self.log_gain + np.float32(stride) * step
            cells = self._binned(log_gain)
            if expected(cells) > before:
                self.log_gain, self._cells = log_gain, cells
                return

    def _binned(self, log_gain: np.ndarray) -> np.ndarray:
        corrected = self._scan * np.exp(np.minimum(log_gain, 10))
        bins = np.minimum(corrected * np.float32(_BINS / _RANGE), _BINS - 1).astype(np.int16)
        bins[~self._used] = _BINS
        return np.asarray(self._rows + bins.take(self._voxels))

    def _histograms(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells, weights, self._count * (_BINS + 1)).reshape(self._count, -1) + 1e-12

    def _by_voxel(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values = np.pad(table, [(0, 0), (0, 1)]).take(self._cells)
        values *= weights
        return np.bincount(self._voxels, values, self._scan.size).astype(np.float32).reshape(self._scan.shape)

    def _components(self) -> np.ndarray:
        heights = (1 - _OUTLIERS) * self._weights / np.sqrt(2 * np.pi * self._variances)
        exponents = (_LEVELS - self._means[..., None]) ** 2 / (2 * self._variances[..., None])
        return np.asarray(heights[..., None] * np.exp(-np.minimum(exponents, 100)))

    def _responsibilities(self) -> np.ndarray:
        components = self._components()
        return np.asarray(components / (components.sum(axis=1, keepdims=True) + _OUTLIERS / _RANGE))

    def _table(self) -> np.ndarray:
        densities = self._components().sum(axis=1) + _OUTLIERS / _RANGE
        return np.column_stack([densities * (1 - self._padding[:, None]), self._padding])

    def _fit_components(self, counts: np.ndarray) -> None:
        """Fit each component to its share of a histogram, (classes, components, bins)."""
        totals = counts.sum(axis=2)
        safe = np.maximum(totals, 1e-300)
        self._means = (counts * _LEVELS).sum(axis=2) / safe
        variances = (counts * (_LEVELS - self._means[..., None]) ** 2).sum(axis=2) / safe
        self._variances = np.maximum(variances, _LEAST_VARIANCE)
        self._weights = totals / safe.sum(axis=1, keepdims=True)
