"""Atlas-moderated EM tissue classification with a polynomial bias field (Van Leemput et al. 1999).

CSF, grey and white matter are one Gaussian each, over one or two channels. What is not brain is a mixture of three
more. The bias is a factor on the intensities, which are not taken to logarithms: air and bone lie near zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.polynomials import fit_polynomial, polynomial_on

TISSUES = 3
_OUTSIDE_QUANTILES = (0.15, 0.6, 0.95)  # where the Gaussians of bone, muscle and fat start
_BRIGHT_PERCENTILE, _BRIGHT_LEVEL, _CEILING = 98, 0.8, 1.5
_MOST_SAMPLES = 80_000
_LEAST_DEVIATION = 0.01  # for intensities from 0 to 1
_OUTLIER_DENSITY = 0.01  # a flat floor under each Gaussian, so that a vessel or a lesion pulls on none
_ITERATIONS, _CONVERGED = 30, 5e-4
_BIAS_INTERVAL = 3  # iterations between fits of the bias
_LARGEST_LOG_BIAS = 1.0
_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class TissueModel:
    """Gaussians of the corrected intensities: the three tissues, then those of what is not brain.

    `shares` is each one's part of its prior. `log_bias` holds each channel's polynomial, over the fitted extent.
    """

    means: np.ndarray
    covariances: np.ndarray
    shares: np.ndarray
    log_bias: tuple[np.ndarray, ...]

    def bias(self, channel: int, shape: Sequence[int]) -> np.ndarray:
        """Return the factor by which a channel is too bright."""
        return _bias(self.log_bias[channel], shape)

    def posteriors(self, channels: Sequence[np.ndarray], priors: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Return the probabilities of the three tissues, on any grid of the fitted extent; 0 outside `region`."""
        values = np.stack([(channel / self.bias(n, region.shape))[region] for n, channel in enumerate(channels)])
        chosen = priors[:, region]
        for start in range(0, values.shape[1], _CHUNK):
            part = np.s_[:, start : start + _CHUNK]
            joint = _class_priors(chosen[part], self.shares) * (_densities(values[part], self) + _OUTLIER_DENSITY)
            chosen[part] = joint[:TISSUES] / joint.sum(axis=0)
        posteriors = np.zeros_like(priors)
        posteriors[:, region] = chosen
        return posteriors


def scaled_to_brain(voxels: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Scale intensities of 0 or more so that those of `brain` run from 0 to about 1, whatever lies around it."""
    bright = float(np.percentile(voxels[brain], _BRIGHT_PERCENTILE))
    return np.asarray(np.clip(voxels * np.float32(_BRIGHT_LEVEL / bright if bright > 0 else 0), 0, _CEILING))


def fit_tissues(
    channels: Sequence[np.ndarray], priors: np.ndarray, region: np.ndarray, *, bias_degree: int, progress: Progress
) -> TissueModel:
    """Fit the model to the voxels of `region`. Intensities are as `scaled_to_brain` leaves them.

    `priors` (3, *shape) are the probabilities of the tissues. What they leave is the prior of not being brain.
    """
    chosen = np.flatnonzero(region)
    chosen = chosen[:: -(-len(chosen) // _MOST_SAMPLES) | 1]
    raw = np.stack([channel.ravel()[chosen] for channel in channels])
    priors = priors.reshape(TISSUES, -1)[:, chosen]
    log_bias = [np.zeros((bias_degree + 1,) * 3) for _ in channels]
    values, weights, likelihood = raw.copy(), _first_weights(raw[0], priors), -np.inf
    for iteration in range(1, _ITERATIONS + 1):
        progress.check()
        model = _maximise(values, weights, tuple(log_bias))
        class_priors = _class_priors(priors, model.shares)
        weights = class_priors * _densities(values, model)
        evidence = weights.sum(axis=0) + _OUTLIER_DENSITY
        weights /= evidence
        if iteration % _BIAS_INTERVAL:
            continue
        previous, likelihood = likelihood, float(np.log(evidence).mean(dtype=np.float64))
        if abs(likelihood - previous) < _BIAS_INTERVAL * _CONVERGED:
            break
        for n in range(len(channels) if bias_degree else 0):
            residuals, trust = np.zeros((2, region.size), np.float32)
            residuals[chosen], trust[chosen] = _bias_evidence(values[n], weights, model, n)
            residuals[chosen] += np.log(raw[n] + 1e-9) - np.log(values[n] + 1e-9)
            log_bias[n] = fit_polynomial(residuals.reshape(region.shape), trust.reshape(region.shape), bias_degree)
            log_bias[n][0, 0, 0] -= np.average(residuals[chosen], weights=trust[chosen] + 1e-20)
            values[n] = raw[n] / _bias(log_bias[n], region.shape).ravel()[chosen]
    return _maximise(values, weights, tuple(log_bias))


def _bias(log_bias: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return np.asarray(np.exp(np.clip(polynomial_on(log_bias, shape), -_LARGEST_LOG_BIAS, _LARGEST_LOG_BIAS)))


def _first_weights(values: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Start each tissue from the voxels where its prior is surest, and the rest from dark, middle and bright ones."""
    outside = np.clip(1 - priors.sum(axis=0), 0, 1)
    starts = np.quantile(values[outside >= 0.5 * outside.max()], _OUTSIDE_QUANTILES)
    nearest = np.abs(values - starts[:, None]).argmin(axis=0)
    return np.concatenate([priors**4, outside * (nearest == np.arange(len(starts))[:, None])])


def _class_priors(priors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    outside = np.clip(1 - priors.sum(axis=0), 1e-9, 1)
    return np.concatenate([priors, shares[TISSUES:, None].astype(np.float32) * outside])


def _densities(values: np.ndarray, model: TissueModel) -> np.ndarray:
    densities = np.empty((len(model.means), values.shape[1]), np.float32)
    for out, mean, covariance in zip(densities, model.means, model.covariances, strict=True):
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
        whitened = np.einsum("ab,bn->an", whitening, values - mean[:, None].astype(np.float32))
        distances = np.minimum(np.einsum("an,an->n", whitened, whitened), 80)  # denormal numbers are slow
        out[:] = np.exp(-0.5 * distances) * np.float32(np.linalg.det(2 * np.pi * covariance) ** -0.5)
    return densities


def _maximise(values: np.ndarray, weights: np.ndarray, log_bias: tuple[np.ndarray, ...]) -> TissueModel:
    values, weights = values.astype(np.float64), weights.astype(np.float64) + 1e-12
    mass = weights.sum(axis=1)
    means = np.einsum("kn,an->ka", weights, values) / mass[:, None]
    covariances = np.einsum("kn,abn->kab", weights, values[:, None] * values) / mass[:, None, None]
    covariances += _LEAST_DEVIATION**2 * np.eye(len(values)) - means[:, :, None] * means[:, None]
    shares = np.concatenate([np.ones(TISSUES), mass[TISSUES:] / mass[TISSUES:].sum()])
    return TissueModel(means, covariances, shares, log_bias)


def _bias_evidence(
    values: np.ndarray, weights: np.ndarray, model: TissueModel, channel: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return by what share each voxel is brighter than grey or white matter should be, and that figure's precision."""
    means, variances = model.means[1:TISSUES, channel, None], model.covariances[1:TISSUES, channel, channel, None]
    trust = (weights[1:TISSUES] * means**2 / variances).sum(axis=0)
    return (weights[1:TISSUES] * means * (values - means) / variances).sum(axis=0) / (trust + 1e-20), trust
