"""Low-order polynomials over a volume, for bias fields. Sums avoid BLAS, whose results depend on threads.

Coefficient `[a, b, c]` multiplies Legendre polynomials of those degrees along the three axes, each from -1 at the
volume's outer face to 1 at the opposite one. So coefficients serve any grid of the same extent.
"""

import functools
from collections.abc import Sequence

import numpy as np

_RIDGE = 1e-5  # of the total weight: holds the terms that the weighted voxels leave open


def fit_polynomial(values: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Return the coefficients of the weighted least-squares polynomial of a total degree."""
    bases = [_basis(size, degree) for size in values.shape]
    products = [(basis[:, None] * basis).reshape(-1, basis.shape[1]) for basis in bases]
    side = degree + 1
    normal = _project(weights, products).reshape((side,) * 6).transpose(0, 2, 4, 1, 3, 5).reshape(side**3, -1)
    used = np.flatnonzero(np.indices((side,) * 3).sum(axis=0) <= degree)
    ridge = np.diag(_RIDGE * normal[0, 0] * (used > 0) + 1e-30)
    coefficients = np.zeros(side**3)
    right = _project(weights * values, bases).ravel()
    coefficients[used] = np.linalg.solve(normal[np.ix_(used, used)] + ridge, right[used])
    return coefficients.reshape((side,) * 3)


def polynomial_on(coefficients: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return a polynomial's float32 value at every voxel."""
    x, y, z = (_basis(size, len(coefficients) - 1) for size in shape)
    rows = np.einsum("ibc,bj->ijc", np.einsum("abc,ai->ibc", coefficients, x), y)
    return np.asarray(np.einsum("ijc,ck->ijk", rows.astype(np.float32), z.astype(np.float32)))


@functools.lru_cache(maxsize=256)
def _basis(size: int, degree: int) -> np.ndarray:
    return np.ascontiguousarray(np.polynomial.legendre.legvander((2 * np.arange(size) + 1) / size - 1, degree).T)


def _project(volume: np.ndarray, bases: Sequence[np.ndarray]) -> np.ndarray:
    planes = np.einsum("ijk,ck->ijc", volume.astype(np.float64), bases[2])
    return np.asarray(np.einsum("ibc,ai->abc", np.einsum("ijc,bj->ibc", planes, bases[1]), bases[0]))
