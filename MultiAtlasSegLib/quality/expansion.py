"""Whether some place in the scan has far more volume than the atlases have there, as where a mass pushes tissue aside.

A mass that is about as bright as its surroundings leaves no residual: the atlases stretch to cover it. So the evidence
is the Jacobian determinant of their deformations, and its yardstick is how much that differs from atlas to atlas.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.context import Finding, Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import gaussian
from MultiAtlasSegLib.quality.evidence import place, sample_step, structures_finding
from MultiAtlasSegLib.quality.volumes import volume_spreads

_FEWEST_ATLASES, _MOST_ATLASES = 4, 8
_LEAST_STEP_VOXELS, _SAMPLES, _LEAST_SAMPLES = 3, 60_000, 30
_SIGMA_VOXELS, _SPREAD_SIGMA_VOXELS = 3.0, 4.5
_DETERMINANTS = (0.02, 20.0)
_LEAST_SPREAD = 0.05  # of the logarithm of a determinant
_VOLUME_SPREADS = 4.0  # by which a structure may be larger for no cause but age, as a ventricle is
_SPECK_SAMPLES = 10  # a speck's volume varies much, and excuses nothing
_EDGE_SPREADS, _PEAK_SPREADS = 1.5, 4.0
_BORDERING_SHARE = 0.05
_LESION_SHARE = 0.25  # of an area's extra volume: a lesion that has so much explains it
_MOST_AREAS = 3


def expansion_findings(
    subject: Subject,
    codes: np.ndarray,
    atlases: Sequence[WarpedAtlas],
    library_mm3: np.ndarray,
    wanted: np.ndarray,
    table: LabelTable,
    backend: Backend,
) -> Iterator[Finding]:
    """Name the `wanted` structures in and beside each expanded area, unless the user's lesion explains it.

    `codes` are the result's, on the subject's grid, and `library_mm3` the volumes, of shape (atlases, codes).
    """
    best = sorted(atlases, key=lambda atlas: -atlas.similarity)[:_MOST_ATLASES]
    fields = [atlas.scan_to_atlas.displacement for atlas in best if atlas.scan_to_atlas.displacement is not None]
    fineness = subject.scan.grid.spacing_mm.min() / subject.scan.grid.spacing_mm
    steps = np.rint(max(_LEAST_STEP_VOXELS, sample_step(codes.size, _SAMPLES)) * fineness).astype(int).clip(1)
    lattice = tuple(slice(None, None, step) for step in steps)
    codes = np.ascontiguousarray(codes[lattice])
    if len(fields) < _FEWEST_ATLASES or np.count_nonzero(codes) < _LEAST_SAMPLES:
        return
    grid = Grid(codes.shape, subject.scan.grid.index2world @ np.diag([*steps, 1]))
    determinants = backend.map(lambda each: resample_field(each, grid, backend=backend).jacobian_determinant(), fields)
    growth, spread = _growth(np.stack(determinants), codes != 0, fineness / steps, backend)

    sizes, library_mm3 = np.bincount(codes.ravel(), minlength=table.code_count), library_mm3[:, 1:]
    usual = np.nan_to_num(volume_spreads(library_mm3 / library_mm3.sum(axis=1, keepdims=True).clip(1e-9)))
    excused = _grown((np.append(0, usual) * (sizes >= _SPECK_SAMPLES))[codes])
    spreads = (growth - _VOLUME_SPREADS * excused) / spread
    peaks = np.where(codes != 0, spreads, 0)
    for _ in range(_MOST_AREAS):
        peak = np.unravel_index(peaks.argmax(), codes.shape)
        if peaks[peak] < _PEAK_SPREADS:
            return
        around = _grown(area := _connected(spreads > _EDGE_SPREADS, peak))
        marked = np.count_nonzero(subject.lesion.voxels[lattice][around]) if subject.lesion else 0
        peaks[around] = 0
        shares = np.bincount(codes[around], minlength=table.code_count) / np.maximum(sizes, 1)
        shares[codes[peak]] = 2  # it comes first
        named = np.flatnonzero(wanted & (shares >= _BORDERING_SHARE))
        if len(named) and marked < _LESION_SHARE * np.sum(1 - np.exp(-growth[area])):
            text = (
                f"at one place the scan has {np.exp(growth[peak]):.1f} times the volume that the atlases have, and "
                "they were stretched to cover it. That affects {}. A mass, a cyst or a swelling may lie there: have a "
                "look. A lesion's mask can be given with --lesion."
            )
            named = named[np.argsort(-shares[named], kind="stable")]
            yield structures_finding("warn", "expanded", text, named, table, place(grid.to_world([peak])))


def _connected(mask: np.ndarray, index: tuple[np.intp, ...]) -> np.ndarray:
    from scipy import ndimage

    parts = ndimage.label(mask)[0]
    return np.asarray(parts == parts[index])


def _grown(values: np.ndarray) -> np.ndarray:
    """Return the greatest of each sample and its 26 neighbours. A run without a finding is spared scipy's import."""
    for axis in range(3):
        source, values = np.moveaxis(values, axis, 0), values.copy()
        out = np.moveaxis(values, axis, 0)
        np.maximum(out[1:], source[:-1], out=out[1:])
        np.maximum(out[:-1], source[1:], out=out[:-1])
    return values


def _growth(
    determinants: np.ndarray, labelled: np.ndarray, samples_per_voxel: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithm of the scan's local volume over the atlases', and its spread among them.

    Both leave out the size of the whole. A few atlases tell the spread poorly, so it is pooled with its median.
    """
    logs = gaussian(-np.log(determinants.clip(*_DETERMINANTS)), _SIGMA_VOXELS * samples_per_voxel, backend)
    logs -= np.median(logs[:, labelled], axis=1)[:, None, None, None]
    variance = gaussian(logs.var(axis=0, ddof=1), _SPREAD_SIGMA_VOXELS * samples_per_voxel, backend)
    return logs.mean(axis=0), np.sqrt((variance + np.median(variance[labelled])) / 2 + _LEAST_SPREAD**2)
