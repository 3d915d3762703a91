"""Simulated faults for a labelled scan of any organ and contrast. Each draws its place and size from `rng`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from MultiAtlasSegLib.core.grid import bounding_box
from MultiAtlasSegLib.core.images import Scan

_LEAST_STRUCTURE_VOXELS = 500
_LARGEST_RADIUS = 0.28  # of the side of a cube with the volume of the scan's content
_ALIKE = 0.25  # of the labelled intensities' range: a structure this near to a filling is of the same matter


@dataclass(frozen=True, eq=False)
class Specimen:
    """A scan with its true labels, and whether fluid is bright in it. Blood is at the other end of the scale."""

    scan: Scan
    truth: np.ndarray
    fluid_is_bright: bool

    @property
    def is_stripped(self) -> bool:
        return bool(np.mean(self.truth[self.scan.voxels > 0] > 0) > 0.6)

    @property
    def size_mm(self) -> float:
        """The side of a cube with the labelled volume."""
        return float(np.cbrt(np.count_nonzero(self.truth) * self.scan.grid.voxel_volume_mm3))

    def levels(self) -> tuple[float, float]:
        """The dark and the bright end of the intensities around the labels."""
        around = self.scan.voxels[bounding_box(self.truth, margin=2)]
        dark, bright = np.percentile(around[around > 0], (2, 99.5))
        return float(dark), float(bright)

    def offsets_mm(self, centre: np.ndarray) -> list[np.ndarray]:
        """Each voxel's offset from an index, along the three axes."""
        axes = np.ogrid[tuple(map(slice, self.truth.shape))]
        steps = zip(axes, centre, self.scan.grid.spacing_mm, strict=True)
        return [((axis - at) * mm).astype(np.float32) for axis, at, mm in steps]

    def with_voxels(self, voxels: np.ndarray) -> Specimen:
        return replace(self, scan=self.scan.with_voxels(voxels))


def cavity(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    """Fluid replaces tissue, as after a resection or an old infarct."""
    return _replaced(specimen, specimen.levels()[specimen.fluid_is_bright], rng)


def bleed(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    dark, bright = specimen.levels()
    return _replaced(specimen, dark if specimen.fluid_is_bright else 1.15 * bright, rng)


def mass(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    """A mottled ball of middling brightness grows from a point, and pushes the tissue aside."""
    centre, radius_mm = _site(specimen, _structures(specimen), rng)
    offsets = specimen.offsets_mm(centre)
    distance = np.sqrt(sum(offset**2 for offset in offsets)) + 1e-3
    # Shells keep their volume near the mass, and the push fades with distance.
    push = (1 - np.cbrt(np.maximum(1 - (radius_mm / distance) ** 3, 0))) * np.exp(
        -((np.maximum(distance - radius_mm, 0) / (1.5 * radius_mm)) ** 2)
    )
    steps = zip(offsets, centre, specimen.scan.grid.spacing_mm, strict=True)
    source = np.array([at + offset * (1 - push) / mm for offset, at, mm in steps], np.float32)
    content = specimen.scan.voxels != 0
    voxels = ndimage.map_coordinates(specimen.scan.voxels, source, order=1, mode="nearest") * content
    truth = ndimage.map_coordinates(specimen.truth, source, order=0, mode="nearest") * content
    dark, bright = specimen.levels()
    mottle = ndimage.gaussian_filter(rng.standard_normal(truth.shape, np.float32), 1.5)
    filling = dark + (bright - dark) * (rng.uniform(0.25, 0.75) + 0.1 * mottle / mottle.std())
    inside = (distance < radius_mm) & content
    return _filled(replace(specimen.with_voxels(voxels), truth=truth * ~inside), inside, filling)


def clipping(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    """A cast to 8 bits saturates 15% to 55% of the labelled voxels."""
    voxels = specimen.scan.voxels
    top = np.percentile(voxels[specimen.truth > 0], rng.uniform(45, 85))
    return specimen.with_voxels(np.rint(voxels * 255 / top).clip(0, 255))


def over_stripping(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    """A mask cuts into the anatomy: on one side, or all around one that was stripped. The true labels stay."""
    voxels, grid = specimen.scan.voxels, specimen.scan.grid
    if specimen.is_stripped and rng.random() < 0.6:
        body = ndimage.binary_closing(np.pad(voxels > 0, 2), iterations=2)
        depth_mm = ndimage.distance_transform_edt(body, grid.spacing_mm)[2:-2, 2:-2, 2:-2]
        return specimen.with_voxels(voxels * (depth_mm > rng.uniform(0.025, 0.07) * specimen.size_mm))
    (x, y, z), normal = specimen.offsets_mm(np.zeros(3)), rng.normal(size=3)
    height = x * normal[0] + y * normal[1] + z * normal[2]
    return specimen.with_voxels(voxels * (height < np.percentile(height[specimen.truth > 0], rng.uniform(70, 93))))


def ghosts(specimen: Specimen, rng: np.random.Generator) -> Specimen:
    """The subject moves while 25% to 60% of the lines of k-space are read."""
    voxels, spacing_mm = specimen.scan.voxels, specimen.scan.grid.spacing_mm
    axis = int(rng.choice(np.argsort(spacing_mm, kind="stable")[:2]))
    lines, share = np.fft.rfft(voxels, axis=axis), rng.uniform(0.25, 0.6)
    frequencies = np.fft.rfftfreq(voxels.shape[axis], spacing_mm[axis])
    shifts_mm = rng.normal(0, rng.uniform(0.05, 0.2) * specimen.size_mm, len(frequencies))
    phases = np.exp(2j * np.pi * frequencies * shifts_mm * (rng.random(len(frequencies)) < share))
    lines *= np.expand_dims(phases, tuple(other for other in range(3) if other != axis))
    return specimen.with_voxels(np.abs(np.fft.irfft(lines, voxels.shape[axis], axis)) * (voxels != 0))


SPOILERS: dict[str, Callable[[Specimen, np.random.Generator], Specimen]] = {
    "cavity": cavity,
    "bleed": bleed,
    "mass": mass,
    "clipping": clipping,
    "over-stripping": over_stripping,
    "ghosts": ghosts,
}


def _structures(specimen: Specimen) -> np.ndarray:
    counts = np.bincount(specimen.truth.ravel())[1:]
    return 1 + np.flatnonzero(counts >= min(_LEAST_STRUCTURE_VOXELS, counts.max()))


def _site(specimen: Specimen, structures: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return an index inside one of some structures, and a radius near that of a ball with its volume."""
    indices, voxel_mm3 = np.argwhere(specimen.truth == rng.choice(structures)), specimen.scan.grid.voxel_volume_mm3
    radius_mm = rng.uniform(0.8, 1.7) * np.cbrt(len(indices) * voxel_mm3 * 3 / (4 * np.pi))
    largest_mm = _LARGEST_RADIUS * np.cbrt(np.count_nonzero(specimen.scan.voxels) * voxel_mm3)
    return rng.choice(indices), float(min(radius_mm, largest_mm))


def _replaced(specimen: Specimen, level: float, rng: np.random.Generator) -> Specimen:
    """Fill an ellipsoid. What looked like the filling keeps its label: fluid in a ventricle is no fault."""
    voxels, truth = specimen.scan.voxels, specimen.truth
    (dark, bright), structures = specimen.levels(), _structures(specimen)
    means = np.bincount(truth.ravel(), voxels.ravel()) / np.maximum(np.bincount(truth.ravel()), 1)
    unlike = np.abs(means - level) >= min(_ALIKE * (bright - dark), np.abs(means[structures] - level).max())
    centre, radius_mm = _site(specimen, structures[unlike[structures]], rng)
    radii_mm = radius_mm * np.exp(rng.normal(0, 0.15, 3))
    inside = sum((offset / mm) ** 2 for offset, mm in zip(specimen.offsets_mm(centre), radii_mm, strict=True)) < 1
    inside = inside & (voxels != 0)
    filling = level + 0.03 * (bright - dark) * rng.standard_normal(truth.shape, np.float32)
    return _filled(replace(specimen, truth=truth * ~(inside & unlike[truth])), inside, filling)


def _filled(specimen: Specimen, inside: np.ndarray, filling: np.ndarray) -> Specimen:
    voxels, share = specimen.scan.voxels, ndimage.gaussian_filter(inside.astype(np.float32), 0.6)
    return specimen.with_voxels((voxels * (1 - share) + np.maximum(filling, 1e-3) * share) * (voxels != 0))
