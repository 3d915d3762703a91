"""One factor a structure, which takes the mean error out of its soft volume."""

import numpy as np

_FEWEST_SCANS = 3
_OUTLIER_SIGMAS = 2.5
_MOST_FACTOR = 1.25  # a larger error is a failed labelling, and no factor mends that


def volume_factors(measured_mm3: np.ndarray, true_mm3: np.ndarray, contralateral: np.ndarray) -> np.ndarray:
    """Return the factor for each code. It is the same for every scan, so ratios between people stay as they are.

    What a left and a right structure have in common is estimated apart from their difference, which is known far
    better, since a person's own error cancels in it.

    Args:
        measured_mm3: Of shape (scans, codes).
        true_mm3: The same, with 0 where a volume is not known.
        contralateral: Each code's counterpart on the other side, or the code itself.
    """
    is_known = (measured_mm3 > 0) & (true_mm3 > 0)
    errors = np.full(true_mm3.shape, np.nan)
    errors[is_known] = np.log(true_mm3[is_known] / measured_mm3[is_known])
    logs = np.zeros(len(contralateral))
    for code in range(1, len(logs)):
        own, other = errors[:, code], errors[:, contralateral[code]]
        if np.isfinite(own + other).sum() >= _FEWEST_SCANS:
            logs[code] = _shrunk_mean((own + other) / 2) + _shrunk_mean((own - other) / 2)
        else:
            logs[code] = _shrunk_mean(own)
    return np.asarray(np.exp(logs).clip(1 / _MOST_FACTOR, _MOST_FACTOR))


def _shrunk_mean(values: np.ndarray) -> float:
    """Return the winsorised mean m of the finite values, times m^2 / (m^2 + its variance)."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_SCANS:
        return 0.0
    median = np.median(values)
    reach = _OUTLIER_SIGMAS * 1.4826 * np.median(np.abs(values - median))
    values = values.clip(median - reach, median + reach)
    mean, variance = values.mean(), values.var(ddof=1) / (len(values) - 2)  # few scans understate their spread
    return float(mean**3 / (mean**2 + variance + 1e-12))
