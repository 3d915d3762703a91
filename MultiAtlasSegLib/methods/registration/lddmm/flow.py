"""Large deformation diffeomorphic metric mapping (Beg et al. 2005), with any number of weighted channels.

The unknown is a time-dependent velocity field on control points two voxels apart. It is a sum of parts of
different widths, each with its own norm, found from the widest to the narrowest on ever finer images.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, apply_matrix, make_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.histograms import matched_histogram
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import resample_field, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.flows import advect
from MultiAtlasSegLib.kernels.reference.sampling import sample_linear
from MultiAtlasSegLib.kernels.smoothing import kernel_input
from MultiAtlasSegLib.methods.registration.lddmm.descent import minimize
from MultiAtlasSegLib.methods.registration.lddmm.energy import AffineEnergy, FlowEnergy, Mismatch, Term

_SIGMA_CELLS = 1.0
_NORM_WEIGHT = 0.1  # for channels from 0 to 1, at a stiffness of 1
_STRAIN_WEIGHT = 0.01  # per unit of the channels' weights: it holds what they leave open
_AFFINE_ITERATIONS = 12
_FIRST_STEP_CELLS = 0.5
_FAINTEST_WEIGHT = 0.05  # of a channel's largest: fainter voxels are not visited
_INVERSION_TOLERANCE_CELLS = 0.002
_MOST_INVERSION_STEPS = 40
_FEWEST_VOXELS = 6  # a level whose longest side is shorter holds no shape


@dataclass(frozen=True, eq=False)
class Channel:
    """Two images to bring together, each on a grid of its own. `weight` lies on the fixed one's, and may be sparse.

    With `match_histogram`, the moving image is given the fixed one's histogram inside the weight's support.
    """

    fixed: Scan
    moving: Scan
    weight: np.ndarray
    match_histogram: bool = False


@dataclass(frozen=True, eq=False)
class Flow:
    """The map from the fixed world to the moving one: each of the `steps` in turn, then `affine`.

    `steps` is the velocity times a time step's length, of shape (times, 3, *control.shape), in cells.
    `energies` holds, for each level, the energy before its first iteration and after each.
    """

    affine: np.ndarray
    steps: np.ndarray
    control: Grid
    energies: tuple[tuple[float, ...], ...] = ()

    def fixed_to_moving(self, backend: Backend) -> Transform:
        shifts = backend.kernel(advect)(self.steps)[-1] - np.indices(self.control.shape, np.float32)
        return Transform(self.affine, DisplacementField.from_voxels(shifts, self.control))

    def origins(self, points: np.ndarray, backend: Backend) -> np.ndarray:
        """Return the fixed points that flow to some moving points, of shape (n, 3), by undoing each step in turn."""
        places = kernel_input(apply_matrix(np.linalg.inv(self.affine @ self.control.index2world), points).T)
        for step in self.steps[::-1]:
            goals, active = places.copy(), np.arange(places.shape[1])
            for attempt in range(_MOST_INVERSION_STEPS):
                trial = places.take(active, axis=1)
                moves = np.stack([backend.kernel(sample_linear)(part, trial, True) for part in step])
                miss = trial + moves - goals.take(active, axis=1)
                places[:, active] = trial - (miss if attempt < 3 else miss / 2)  # halves converge where a step is steep
                active = active[np.abs(miss).max(axis=0) > _INVERSION_TOLERANCE_CELLS]
                if not len(active):
                    break
        return self.control.to_world(places.T)


def register_lddmm(
    channels: Sequence[Channel],
    box: Grid,
    start: np.ndarray,
    *,
    iterations: Sequence[int],
    time_steps: int = 4,
    stiffness: float = 1.0,
    refine_affine: bool = False,
    backend: Backend,
    progress: Progress | None = None,
) -> Flow:
    """Find the flow from a part of the fixed world to the moving one (Beg et al. 2005).

    Args:
        channels: The pairs of images whose weighted squared differences are the data term.
        box: The part of the fixed world, at the finest resolution.
        start: A 4x4 affine map from the fixed world to the moving one, in millimetres.
        iterations: Per pyramid level, coarse to fine. The last is at the box's resolution.
        time_steps: Into how many steps the velocity v(t) is cut.
        stiffness: Scales the velocity's norm in the energy.
        refine_affine: Whether `start` is first refined on the same data term.
    """
    progress = progress or Progress()
    schedule = [
        (pyramid_level, count)
        for pyramid_level, count in zip(range(len(iterations) - 1, -1, -1), iterations, strict=True)
        if count and (pyramid_level == 0 or max(box.shape) / 2**pyramid_level >= _FEWEST_VOXELS)
    ]
    levels = _Levels(channels, box, backend)
    control = levels.control(schedule[0][0] if schedule else 0)
    flow = Flow(start, np.zeros((time_steps, 3, *control.shape), np.float32), control)
    for pyramid_level, count in schedule:
        control = levels.control(pyramid_level)
        terms, affine = levels.terms(pyramid_level, flow), flow.affine
        if refine_affine and not flow.energies:
            affine = _refined_affine(terms, control, affine, backend, progress)
        fields = (DisplacementField.from_voxels(step * time_steps, flow.control) for step in flow.steps)
        held = np.stack([resample_field(field, control, backend=backend).in_voxels() for field in fields])
        data = Mismatch(terms, control, affine, backend)
        energy = FlowEnergy(data, held, sigma_cells=_SIGMA_CELLS, norm_weight=_NORM_WEIGHT * stiffness)
        coefficients, values = minimize(
            energy, np.zeros_like(held), iterations=count, first_step=_FIRST_STEP_CELLS, progress=progress
        )
        flow = Flow(affine, energy.steps(coefficients), control, (*flow.energies, tuple(values)))
    return flow


class _Levels:
    """The channels at each resolution."""

    def __init__(self, channels: Sequence[Channel], box: Grid, backend: Backend) -> None:
        self._channels, self._box, self._backend = channels, box, backend
        self._pyramids = [
            [Pyramid(image, backend) for image in (c.fixed, c.moving, c.fixed.with_voxels(c.weight))] for c in channels
        ]

    def control(self, pyramid_level: int) -> Grid:
        """Return the control points over the box, with one more all around, on which the velocity is 0."""
        fineness = self._box.spacing_mm.min() / self._box.spacing_mm
        inside = self._box.coarsened(np.maximum(1, np.round(2 ** (pyramid_level + 1) * fineness)))
        return inside.cropped(make_box([-1] * 3, np.array(inside.shape) + 1))

    def terms(self, pyramid_level: int, flow: Flow) -> list[Term]:
        """Return each channel's samples. Histograms are matched anew, through the flow found so far."""
        control, terms = self.control(pyramid_level), []
        spacing_mm = float(self._box.spacing_mm.min()) * 2**pyramid_level
        for channel, pyramids in zip(self._channels, self._pyramids, strict=True):
            fixed, moving, weight = (pyramid.near(spacing_mm) for pyramid in pyramids)
            used = weight.voxels > _FAINTEST_WEIGHT * weight.voxels.max()
            if not used.any():
                continue
            values = fixed.voxels[used]
            if channel.match_histogram:
                transform = flow.fixed_to_moving(self._backend)
                seen = warp_scan(moving, fixed.grid, transform, backend=self._backend, extend=True).voxels[used]
                moving = moving.with_voxels(matched_histogram(moving.voxels, seen, values))
            points = apply_matrix(control.world2index @ fixed.grid.index2world, np.argwhere(used))
            terms.append(Term(np.vstack([points.T, values, weight.voxels[used]]), moving))
        return terms


def _refined_affine(
    terms: Sequence[Term], control: Grid, affine: np.ndarray, backend: Backend, progress: Progress
) -> np.ndarray:
    total_weight = sum(float(term.samples[4].sum()) for term in terms)
    energy = AffineEnergy(Mismatch(terms, control, affine, backend), strain_weight=_STRAIN_WEIGHT * total_weight)
    parameters, _ = minimize(
        energy, np.zeros((3, 4), np.float32), iterations=_AFFINE_ITERATIONS, first_step=0.1, progress=progress
    )
    return np.asarray(affine @ control.index2world @ energy.matrix(parameters) @ control.world2index)
