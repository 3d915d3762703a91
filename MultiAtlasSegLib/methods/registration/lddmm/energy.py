"""The energy of multi-channel LDDMM (Khan et al., equation 2) at one resolution, with its exact gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.flows import advect, mismatch, pull_back
from MultiAtlasSegLib.kernels.reference.sampling import affine_coordinates
from MultiAtlasSegLib.kernels.smoothing import gaussian, kernel_input
from MultiAtlasSegLib.methods.registration.lddmm.descent import inner


@dataclass(frozen=True, eq=False)
class Term:
    """One channel. `samples` has five rows: three of control point indices, then the fixed values, then the weights."""

    samples: np.ndarray
    moving: Scan


class Mismatch:
    """The weighted squared differences of all channels, as a function of where the control points are carried."""

    def __init__(self, terms: Sequence[Term], control: Grid, affine: np.ndarray, backend: Backend) -> None:
        self.control, self.backend = control, backend
        self._terms = [
            (
                kernel_input(term.samples),
                _thick(term.moving),
                term.moving.grid.world2index @ affine @ control.index2world,
            )
            for term in terms
        ]

    def __call__(self, places: np.ndarray) -> tuple[float, np.ndarray]:
        force = np.zeros_like(places)
        return sum(self.backend.kernel(mismatch)(places, *term, force) for term in self._terms), force


class FlowEnergy:
    """The integral of the velocity's squared norm over time, plus the mismatch at the end of the flow.

    The velocity is `held + S z`, for a smoothing S that is 0 on the grid's faces. In the space whose kernel is
    `S S^T`, the squared norm of `S z` is that of the coefficients z. So plain descent on z is Beg's descent along
    the Sobolev gradient. Velocities and coefficients have shape (times, 3, *control.shape).
    """

    def __init__(self, data: Mismatch, held: np.ndarray, *, sigma_cells: float, norm_weight: float) -> None:
        self._data, self._backend, self._times = data, data.backend, len(held)
        self._held_steps, self._norm_weight = held / np.float32(self._times), norm_weight
        self._fineness = data.control.spacing_mm.min() / data.control.spacing_mm  # smooth and move by millimetres
        self._sigma = sigma_cells * self._fineness
        self._window = np.zeros(data.control.shape, np.float32)
        self._window[1:-1, 1:-1, 1:-1] = 1

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        steps = self.steps(coefficients)
        path = self._backend.kernel(advect)(steps)
        value, force = self._data(path[-1])
        gradient = self._smoothed(self._backend.kernel(pull_back)(steps, path, force))
        gradient += np.float32(2 * self._norm_weight / self._times) * coefficients
        return value + self.norm(coefficients), gradient

    def norm(self, coefficients: np.ndarray) -> float:
        return self._norm_weight * inner(coefficients, coefficients) / self._times

    def steps(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the velocity times the length of a time step, in cells of the control grid."""
        steps = self._smoothed(coefficients)
        steps += self._held_steps
        return steps

    def _smoothed(self, fields: np.ndarray) -> np.ndarray:
        """Apply S, divided by the number of times. With the window on both sides it is its own transpose."""
        smooth = np.empty_like(fields)
        for axis in range(3):
            gain = self._window * np.float32(self._fineness[axis] / self._times)
            for time in range(self._times):
                blurred = gaussian(fields[time, axis] * self._window, self._sigma, self._backend)
                np.multiply(blurred, gain, out=smooth[time, axis])
        return smooth


class AffineEnergy:
    """The mismatch under an affine map of the control grid, whose 3x4 parameters each move it by about a cell."""

    def __init__(self, data: Mismatch, *, strain_weight: float) -> None:
        self._data, self._strain_weight = data, strain_weight
        shape = np.array(data.control.shape)
        self._centred = np.diag([*(4 / shape), 1.0])
        self._centred[:3, 3] = -2 * (shape - 1) / shape
        self._basis = data.backend.kernel(affine_coordinates)(self._centred, *data.control.shape)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        places = self._data.backend.kernel(affine_coordinates)(self.matrix(parameters), *self._data.control.shape)
        value, force = self._data(places)
        gradient = np.array([[*(inner(part, line) for line in self._basis), part.sum()] for part in force], np.float32)
        strain = parameters[:, :3] * self._centred.diagonal()[:3]
        gradient[:, :3] += 2 * self._strain_weight * strain * self._centred.diagonal()[:3]
        return value + self._strain_weight * float(np.square(strain).sum()), gradient

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        """Return the 4x4 map from control point indices to control point indices."""
        return np.asarray(np.eye(4) + np.vstack([parameters, np.zeros(4)]) @ self._centred)


def _thick(scan: Scan) -> np.ndarray:
    return kernel_input(np.broadcast_to(scan.voxels, np.maximum(scan.grid.shape, 2)))
