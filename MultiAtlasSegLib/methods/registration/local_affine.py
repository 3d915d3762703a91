"""Local affine registration with local contrast and brightness (Periaswamy and Farid 2003), then demons (Lin et al.).

The scan is cut into small cubes, the cells. In each, `scan(x) = contrast * atlas(x + A x + t) + brightness`, with x
counted from the cell's centre. Linearised, that is least squares in 14 parameters, and a smoothness term ties each
cell's parameters to its neighbours'.
"""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from MultiAtlasSegLib.context import Job, Subject
from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.citations import Citation
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.options import iterations_option, option
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.imaging.fields import composed
from MultiAtlasSegLib.imaging.pyramid import Pyramid, scheduled_levels
from MultiAtlasSegLib.imaging.warping import resample_field, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian
from MultiAtlasSegLib.methods.base import Registrar, Registration
from MultiAtlasSegLib.methods.registration.demons import DemonsRegistration, compacted, register_demons

_CELL = 4  # voxels along a cell's side
_OFFSETS = (np.indices((_CELL,) * 3).reshape(3, -1) - (_CELL - 1) / 2).astype(np.float32) / _CELL  # in cells
# The parameters: for each axis its row of A, in voxels per cell, and its t, in voxels; then contrast and brightness.
_GEOMETRY, _CONTRAST, _BRIGHTNESS, _PARAMETERS = slice(0, 12), 12, 13, 14
_SMOOTHNESS = np.array([*[0.001] * 12, 0.03, 0.3], np.float32)  # against the mean squared error of a cell
_CONTRAST_LIMITS = (0.2, 5.0)
_FEWEST_CELLS = 8  # along a level's longest side; with fewer, brightness and motion cannot be told apart
_SWEEPS = 20
_LONGEST_STEP_VOXELS = 1.0
_FIELD_SIGMA_VOXELS = 0.7
_CELLS_AT_ONCE = 2048
_PERIASWAMY = Citation(
    "periaswamy",
    "Periaswamy and Farid 2003",
    "Periaswamy S, Farid H. Elastic registration in the presence of intensity variations. IEEE Trans Med Imaging "
    "22(7):865-874, 2003.",
)
_LIN = Citation(
    "lin",
    "Lin et al.",
    "Lin X, Qiu T, Ruan S, Morain-Nicolier F. Segmentation of brain internal structures automatically using non-rigid"
    " registration with simultaneous intensity and geometric match.",
)


@dataclass(frozen=True)
class LocalAffineRegistration(Registration):
    """Its demons step takes the settings of the section `demons`."""

    name, section = "local-affine-demons", "local_affine"
    sentence = (
        "The atlases were aligned affinely, deformed by local affine registration with local brightness and contrast "
        "[periaswamy]{local_affine}, and refined by demons [thirion lin]{demons}."
    )
    citations = (*DemonsRegistration.citations, _PERIASWAMY, _LIN)

    iterations: tuple[int, ...] = iterations_option(6, 6, 4, 0, maximum=100)
    smoothness: float = option(
        1.0, "How firmly each neighbourhood's affine map is tied to those around it.", minimum=0.01, maximum=1000
    )

    def registrar(self, subject: Subject, job: Job, progress: Progress) -> Registrar:
        demons, backend = job.settings.options(DemonsRegistration), job.backend

        def register(atlas: Atlas, start: Transform, progress: Progress) -> Transform:
            scan, moving = Pyramid(subject.scan, backend), Pyramid(atlas.image, backend)
            fit = register_local_affine(scan, moving, start, **asdict(self), backend=backend, progress=progress)
            return refine_with_demons(scan, atlas.image, fit, **asdict(demons), backend=backend, progress=progress)

        return register


@dataclass(frozen=True, eq=False)
class LocalAffineFit:
    """`scan = contrast * atlas(scan_to_atlas) + brightness`, as nearly as may be. Both maps lie in the scan's world."""

    scan_to_atlas: Transform
    contrast: Scan
    brightness: Scan

    def corrected(self, atlas: Scan, grid: Grid, backend: Backend) -> Scan:
        """Return the atlas on a grid of the scan's world, with the scan's intensities."""
        warped = warp_scan(atlas, grid, self.scan_to_atlas, backend=backend, extend=True).voxels
        contrast, brightness = self.maps_on(grid, backend)
        return Scan(np.maximum(contrast * warped + brightness * (warped > 0), 0), grid)

    def maps_on(self, grid: Grid, backend: Backend) -> list[np.ndarray]:
        return [warp_scan(part, grid, backend=backend, extend=True).voxels for part in (self.contrast, self.brightness)]


def register_local_affine(
    scan: Pyramid,
    atlas: Pyramid,
    start: Transform,
    *,
    iterations: Sequence[int],
    smoothness: float = 1.0,
    backend: Backend,
    progress: Progress | None = None,
) -> LocalAffineFit:
    """Fit an affine motion, a contrast and a brightness in each neighbourhood.

    Args:
        scan: The fixed image, with intensities from 0 to 1.
        atlas: The moving image, likewise.
        start: A first `scan_to_atlas`.
        iterations: Per pyramid level, coarse to fine. The last is at the scan's resolution.
        smoothness: Scales the paper's lambda for the geometric parameters, which ties neighbouring cells.
    """
    progress = progress or Progress()
    anywhere = Grid((1, 1, 1), np.eye(4))
    fit = LocalAffineFit(start, Scan(np.ones((1, 1, 1)), anywhere), Scan(np.zeros((1, 1, 1)), anywhere))
    ties = _SMOOTHNESS.copy()
    ties[_GEOMETRY] *= smoothness
    for pyramid_level, count in scheduled_levels(scan, iterations, fewest_voxels=_FEWEST_CELLS * _CELL):
        level = scan.level(pyramid_level)
        for _ in range(count):
            fit = _improved(
                fit, level, atlas.near(float(level.grid.spacing_mm.min()), start.affine), ties, backend, progress
            )
    return fit


def refine_with_demons(
    scan: Pyramid,
    atlas: Scan,
    fit: LocalAffineFit,
    *,
    iterations: Sequence[int],
    sigma_voxels: float,
    backend: Backend,
    progress: Progress | None = None,
) -> Transform:
    """Run demons on the atlas as a fit has warped and corrected it. Return the whole `scan_to_atlas`, without folds."""
    grid = scan.scan.grid
    corrected = Pyramid(fit.corrected(atlas, grid, backend), backend)
    fine = register_demons(
        scan,
        corrected,
        Transform(),
        iterations=iterations,
        sigma_voxels=sigma_voxels,
        backend=backend,
        progress=progress,
    ).displacement
    rough = fit.scan_to_atlas.displacement
    whole = composed(fine, rough, backend=backend) if fine and rough else fine or rough
    return Transform(fit.scan_to_atlas.affine, whole and compacted(whole, grid, backend))


def _improved(
    fit: LocalAffineFit, scan: Scan, atlas: Scan, ties: np.ndarray, backend: Backend, progress: Progress
) -> LocalAffineFit:
    """Estimate a step of the geometry together with the whole of the contrast and brightness."""
    grid, cells = scan.grid, scan.grid.coarsened(_CELL)
    warped = warp_scan(atlas, grid, fit.scan_to_atlas, backend=backend, extend=True).voxels
    contrast, brightness = fit.maps_on(grid, backend)
    # The mean of both images' slopes, without those of contrast and brightness, which do not move with the atlas.
    slopes = [contrast / 2 * slope for slope in _slopes((scan.voxels - brightness) / contrast + warped)]
    parameters = np.zeros((*cells.shape, _PARAMETERS), np.float32)
    parameters[..., _CONTRAST], parameters[..., _BRIGHTNESS] = fit.maps_on(cells, backend)
    # Taken from the smooth maps, the residual holds no ramp of bias that a cell would mistake for a stretch.
    content = (scan.voxels > 0) | (warped > 0)
    residual = (scan.voxels - contrast * warped - brightness) * content
    used, moments = _cell_moments([*slopes, warped, content, residual], progress)
    _relax(parameters, used, moments, ties, progress)

    field = DisplacementField.from_voxels(_blended_step(parameters, grid, backend), grid)
    if fit.scan_to_atlas.displacement is not None:
        field = composed(field, fit.scan_to_atlas.displacement, backend=backend)
    sigma = _FIELD_SIGMA_VOXELS * grid.spacing_mm.min() / grid.spacing_mm
    field = DisplacementField(np.stack([gaussian(part, sigma, backend) for part in field.vectors_mm]), grid)
    return LocalAffineFit(
        Transform(fit.scan_to_atlas.affine, field),
        Scan(parameters[..., _CONTRAST].clip(*_CONTRAST_LIMITS), cells),
        Scan(parameters[..., _BRIGHTNESS].copy(), cells),
    )


def _slopes(image: np.ndarray) -> list[np.ndarray]:
    return [np.gradient(image, axis=axis) if image.shape[axis] > 1 else np.zeros_like(image) for axis in range(3)]


def _cell_moments(volumes: Sequence[np.ndarray], progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells with content, and each one's mean of `(c, k)(c, k)^T`.

    `volumes` are the slopes fx, fy and fz, the atlas, where either image has content, and k, the residual there.
    c is `(x fx, y fx, z fx, fx, x fy, ..., fz, atlas, 1)`: a change m of the parameters leaves the error `k - c . m`.
    """
    by_cell = [_by_cell(volume) for volume in volumes]
    used = np.flatnonzero(by_cell[4].any(axis=1))
    moments = np.empty((len(used), _PARAMETERS + 1, _PARAMETERS + 1), np.float32)
    for first in range(0, len(used), _CELLS_AT_ONCE):
        progress.check()
        columns = [values[used[first : first + _CELLS_AT_ONCE]] for values in by_cell]
        geometry = [slope * factor for slope in columns[:3] for factor in (*_OFFSETS, 1)]
        terms = np.stack([*geometry, *columns[3:]], axis=1, dtype=np.float32)
        moments[first : first + _CELLS_AT_ONCE] = terms @ terms.transpose(0, 2, 1)  # too small for BLAS to use threads
    return used, moments / np.float32(_CELL**3)


def _by_cell(volume: np.ndarray) -> np.ndarray:
    """Return a row of voxels for each cell. Zeros fill the cells that reach beyond the volume."""
    padded = np.pad(volume, [(0, -size % _CELL) for size in volume.shape])
    nx, ny, nz = (size // _CELL for size in padded.shape)
    return padded.reshape(nx, _CELL, ny, _CELL, nz, _CELL).transpose(0, 2, 4, 1, 3, 5).reshape(-1, _CELL**3)


def _relax(parameters: np.ndarray, used: np.ndarray, moments: np.ndarray, ties: np.ndarray, progress: Progress) -> None:
    """Iterate `m = (c c^T + L)^-1 (c k + L mean of the neighbours' m)` in place. Empty cells take that mean."""
    inverse = np.linalg.inv(moments[:, :-1, :-1] + np.diag(ties))
    rows = parameters.reshape(-1, _PARAMETERS)
    # The residual k lacks what the present parameters explain. Adding that back makes m whole values, not changes.
    pull = moments[:, :-1, -1] + np.einsum("nab,nb->na", moments[:, :-1, :-1], rows[used])
    for _ in range(_SWEEPS):
        progress.check()
        for axis in range(3):
            along = parameters.swapaxes(0, axis)
            padded = np.concatenate([along[:1], along, along[-1:]])
            along[...] = (padded[:-2] + padded[2:] + 2 * along) / 4
        rows[used] = np.einsum("nab,nb->na", inverse, pull + ties * rows[used])


def _blended_step(parameters: np.ndarray, grid: Grid, backend: Backend) -> np.ndarray:
    """Return each voxel's step, in voxels: the linear blend of what the affine maps of the cells around it say."""
    cells = grid.coarsened(_CELL)
    maps = np.moveaxis(parameters[..., _GEOMETRY].reshape(*cells.shape, 3, 4), (3, 4), (0, 1)).copy()
    centres = np.indices(cells.shape, np.float32)
    for row, axis in itertools.product(range(3), repeat=2):
        maps[row, 3] -= maps[row, axis] * centres[axis]  # one origin for all, so that blending maps is blending entries
    step = resample_field(DisplacementField(maps[:, 3], cells), grid, backend=backend).vectors_mm
    for axis, voxel in enumerate(np.indices(grid.shape, np.float32, sparse=True)):
        column = resample_field(DisplacementField(maps[:, axis], cells), grid, backend=backend).vectors_mm
        step += column * ((voxel - (_CELL - 1) / 2) / _CELL)
    length = np.sqrt((step * step).sum(axis=0))
    return np.asarray(step / np.maximum(length / _LONGEST_STEP_VOXELS, 1))
