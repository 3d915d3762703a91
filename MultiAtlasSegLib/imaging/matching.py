"""Finding a pattern in a larger image, by masked normalised cross-correlation (Padfield 2012)."""

import numpy as np

_LEAST_COVERAGE = 0.4


class PatternSearch:
    """An image prepared for any number of patterns.

    Args:
        image: The 3D array to search.
        known: Where the image shows something.
        pattern_shape: The shape of every pattern, with odd sizes.
    """

    def __init__(self, image: np.ndarray, known: np.ndarray, pattern_shape: tuple[int, ...]) -> None:
        from scipy import fft

        self._fft = fft
        self._shape = [fft.next_fast_len(a + b // 2, True) for a, b in zip(image.shape, pattern_shape, strict=True)]
        self._shape = np.maximum(self._shape, pattern_shape).tolist()
        self._centres = tuple(slice(b // 2, b // 2 + a) for a, b in zip(image.shape, pattern_shape, strict=True))
        image = (image - image[known].mean()) * known if known.any() else image * known
        self._spectra = [self._spectrum(part) for part in (known, image, image * image)]

    def correlations(self, pattern: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return the correlation with the pattern's centre at each voxel, within its `mask`, from -1 to 1.

        It is lowered where part of the mask lies beyond what is known, since a good fit comes cheap there.
        """
        pattern = (pattern - pattern[mask].mean()) * mask
        weights, values, squares = (self._spectrum(np.flip(part)) for part in (mask, pattern, pattern * pattern))
        known, image, image_squares = self._spectra
        count = np.maximum(self._sums(known, weights), 1)
        own, other = self._sums(known, values), self._sums(image, weights)
        covariance = self._sums(image, values) - own * other / count
        floor = 1e-4 * count  # for intensities from 0 to 1: flat places match nothing
        variances = np.maximum(self._sums(known, squares) - own * own / count, 0) + floor
        variances *= np.maximum(self._sums(image_squares, weights) - other * other / count, 0) + floor
        coverage = count / mask.sum()
        return np.asarray(covariance / np.sqrt(variances) * np.sqrt(coverage) * (coverage >= _LEAST_COVERAGE))

    def _spectrum(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._fft.rfftn(values.astype(np.float32), self._shape))

    def _sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(self._fft.irfftn(first * second, self._shape)[self._centres])


def peaks(scores: np.ndarray, count: int, radius_voxels: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Return the highest positive scores with their indices, no two within `radius_voxels` along all axes."""
    scores = scores.copy()
    found: list[tuple[float, np.ndarray]] = []
    while len(found) < count and scores.max() > 0:
        index = np.array(np.unravel_index(scores.argmax(), scores.shape))
        found.append((float(scores.max()), index))
        scores[tuple(slice(max(at - r, 0), at + r + 1) for at, r in zip(index, radius_voxels, strict=True))] = 0
    return found
