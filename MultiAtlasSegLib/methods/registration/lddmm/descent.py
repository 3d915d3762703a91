"""Limited-memory BFGS on large float32 arrays.

SciPy's needs float64, spends longer on its own sums than LDDMM does on its energy, and leaves their order to BLAS.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from MultiAtlasSegLib.core.progress import Progress

_MEMORY = 4
_SUFFICIENT_FALL = 1e-4  # Armijo's condition
_MOST_TRIALS = 6
_CONVERGED = 2e-4  # an iteration's fall, as a share of the fall so far


def minimize(
    energy: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    *,
    iterations: int,
    first_step: float,
    progress: Progress,
) -> tuple[np.ndarray, list[float]]:
    """Descend on an `energy` that returns its value and gradient. Return the end, and the values on the way.

    The first trial changes no element by more than `first_step`. A step is taken only if the energy falls.
    """
    point, (value, gradient) = start, energy(start)
    values, scale = [value], first_step / max(float(np.abs(gradient).max()), 1e-20)
    memory: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
    for _ in range(iterations):
        step = _direction(gradient, memory, scale)
        slope = inner(step, gradient)
        if not slope < 0:
            break
        for _ in range(_MOST_TRIALS):
            progress.check()
            trial = point + step
            value, trial_gradient = energy(trial)
            if value <= values[-1] + _SUFFICIENT_FALL * slope:
                break
            shrinkage = max(0.1, slope / (2 * (values[-1] + slope - value)))  # to the parabola's lowest point
            step, slope = step * np.float32(shrinkage), slope * shrinkage
        else:
            break
        change = trial_gradient - gradient
        curvature = inner(step, change)
        if curvature > 0:
            memory.append((step, change, curvature))
            scale = curvature / inner(change, change)
        point, gradient = trial, trial_gradient
        values.append(value)
        if values[-2] - value < _CONVERGED * (values[0] - value):
            break
    return point, values


def inner(first: np.ndarray, second: np.ndarray) -> float:
    """Return the dot product of two arrays, summed in short runs and in a fixed order."""
    rows = (-1, first.shape[-1] * (first.shape[-2] if first.ndim > 1 else 1))
    return float(np.einsum("ij,ij->i", first.reshape(rows), second.reshape(rows)).sum(dtype=np.float64))


def _direction(gradient: np.ndarray, memory: deque[tuple[np.ndarray, np.ndarray, float]], scale: float) -> np.ndarray:
    direction, shares = -gradient, []
    for step, change, curvature in reversed(memory):
        shares.append(inner(step, direction) / curvature)
        direction -= np.float32(shares[-1]) * change
    direction *= np.float32(scale)
    for (step, change, curvature), share in zip(memory, reversed(shares), strict=True):
        direction += np.float32(share - inner(change, direction) / curvature) * step
    return direction
