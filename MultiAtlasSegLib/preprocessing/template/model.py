"""The average brain of a library, with its tissue priors."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from MultiAtlasSegLib.core.grid import Grid, apply_matrix, bounding_box, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.affine import AffineTarget
from MultiAtlasSegLib.imaging.greedy import CorrelationTarget
from MultiAtlasSegLib.imaging.morphology import signed_distance_mm
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.warping import resample_scan, warp_scan
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.preprocessing.brain_mask import relative_size

_SPACING_MM, _MARGIN_MM = 2.0, 14.0  # for an adult's brain
_ROUNDS = ((20, 10), (20, 20))  # iterations of the registrations to the mean, which sharpens with each round

# The factors at which a template is used: from half to twice its length, and what people differ by. At each, it
# serves brains around a usual share of that length. An atlas's mask is generous, so that share is under 1.
_SIZES, _USUAL_SHARE = tuple(2 ** (step / 3) for step in range(-4, 5)), 0.95


@dataclass(frozen=True, eq=False)
class Template:
    """A stripped brain with intensities from 0 to 1, and on its grid the probabilities of CSF, grey and white."""

    image: Scan
    priors: np.ndarray

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @cached_property
    def brain(self) -> np.ndarray:
        """The probability of brain."""
        return np.asarray(self.priors.sum(axis=0))

    @cached_property
    def volume_mm3(self) -> float:
        return float(self.brain.sum(dtype=np.float64)) * self.grid.voxel_volume_mm3

    @property
    def size(self) -> float:
        """The length of this brain over an adult human's. Lengths that suit an adult are multiplied by it."""
        return relative_size(self.volume_mm3)

    @property
    def content_hash(self) -> str:
        arrays = (self.grid.index2world, self.image.voxels, self.priors)
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    @cached_property
    def signed_distance_mm(self) -> np.ndarray:
        """The distance to the brain's surface, negative outside."""
        return signed_distance_mm(self.brain > 0.5, self.grid)

    def scaled(self, factor: float) -> "Template":
        """Return this brain at `factor` times its length. Each of its points moves to `factor` times its position."""
        if factor == 1:
            return self
        grid = Grid(self.grid.shape, np.diag([factor, factor, factor, 1]) @ self.grid.index2world)
        scaled = Template(Scan(self.image.voxels, grid), self.priors)
        vars(scaled)["signed_distance_mm"] = self.signed_distance_mm * np.float32(factor)  # spares the transform
        return scaled


def sizes_near(length: float) -> list[float]:
    """Return the factors by which to scale a template, first that which suits a brain of `length` times its own."""
    return sorted(_SIZES, key=lambda factor: abs(np.log(max(length, 1e-9) / (_USUAL_SHARE * factor))))


def single_template(image: Scan, priors: Sequence[np.ndarray] | LabelMap, *, backend: Backend) -> Template:
    """Return the template of one stripped brain, given its tissue classes or their three probabilities."""
    maps = [priors.voxels == tissue for tissue in (CSF, GREY, WHITE)] if isinstance(priors, LabelMap) else priors
    brain = np.logical_or.reduce([part > 0 for part in maps])
    size = relative_size(np.count_nonzero(brain) * image.grid.voxel_volume_mm3)
    box = bounding_box(brain)
    if box is None:
        raise ValueError("a template needs some brain")
    spacing_mm = max(_SPACING_MM * size, float(image.grid.spacing_mm.min()))
    grid = upright_grid(image.grid.cropped(box).corners, spacing_mm, _MARGIN_MM * size)
    padded = make_box([part.start - 2 for part in box], [part.stop + 2 for part in box])

    def reduced(voxels: np.ndarray) -> np.ndarray:
        return resample_scan(Scan(voxels, image.grid).cropped(padded), grid, backend=backend).voxels

    return Template(Scan(reduced(image.voxels * brain), grid), np.stack([reduced(part) for part in maps]))


def mean_template(brains: Sequence[Template], *, backend: Backend, progress: Progress) -> Template:
    """Average several brains, at their mean size, proportions and pose."""
    if len(brains) == 1:
        return brains[0]
    first = sorted(brains, key=lambda brain: brain.volume_mm3)[len(brains) // 2]
    pyramids = [Pyramid(brain.image, backend) for brain in brains]
    target = AffineTarget(Pyramid(first.image, backend), backend=backend)
    affines = backend.map(lambda pyramid: target.register(pyramid)[0].affine, pyramids, progress.part(0, 0.2))
    first_to_mean = np.mean(affines, axis=0)
    centre = first.grid.centre
    first_to_mean[:3, 3] = centre - first_to_mean[:3, :3] @ centre
    surface = apply_matrix(first_to_mean, first.grid.to_world(np.argwhere(first.brain > 0.5)))
    grid = upright_grid(surface, float(first.grid.spacing_mm.min()), _MARGIN_MM * first.size)
    transforms = starts = [Transform(affine @ np.linalg.inv(first_to_mean)) for affine in affines]

    def mean(volumes: Iterable[np.ndarray]) -> np.ndarray:
        total = np.zeros(grid.shape, np.float32)
        for voxels, brain, transform in zip(volumes, brains, transforms, strict=True):
            total += warp_scan(Scan(voxels, brain.grid), grid, transform, backend=backend).voxels
        return total / np.float32(len(brains))

    def registered(image: Scan, iterations: Sequence[int], step: Progress) -> list[Transform]:
        fixed = CorrelationTarget(Pyramid(image, backend), iterations=iterations, backend=backend)
        return backend.map(lambda n: fixed.register(pyramids[n], starts[n], step)[0], range(len(brains)), step)

    images, share = [brain.image.voxels for brain in brains], 0.8 / len(_ROUNDS)
    for number, iterations in enumerate(_ROUNDS):
        step = progress.part(0.2 + number * share, 0.2 + (number + 1) * share)
        transforms = registered(Scan(mean(images), grid), iterations, step)
    priors = [mean(brain.priors[tissue] for brain in brains) for tissue in range(3)]
    return Template(Scan(mean(images), grid), np.stack(priors))


def upright_grid(points: np.ndarray, spacing_mm: float, margin_mm: float) -> Grid:
    """Return the grid on the world's axes around some points."""
    low, high = points.min(axis=0) - margin_mm, points.max(axis=0) + margin_mm
    index2world = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    index2world[:3, 3] = low
    return Grid(np.ceil((high - low) / spacing_mm).astype(int) + 1, index2world)
