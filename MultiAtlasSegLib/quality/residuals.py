"""How the scan differs from the warped atlases, voxel by voxel, and how each of these differs from the others.

The second is the yardstick of the first. It comes from this library, in this contrast, at this place, and costs no
registration of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.polynomials import fit_polynomial, polynomial_on
from MultiAtlasSegLib.quality.evidence import sample_step

_MOST_UNSAMPLED, _SAMPLES, _FIT_SAMPLES = 250_000, 400_000, 4_000
_LEAST_SAMPLES = 400
_AVERAGED_ATLASES, _YARDSTICK_ATLASES = 8, 4
_LEAST_SHOWING = 0.7  # of those atlases must have content at a sample
_MARGIN_SAMPLES = 6
_CURVE_KNOTS, _CURVE_STEPS = 10, 512
_BIAS_DEGREE, _BIAS_ROUNDS = 2, 2
_OUTLIER_MEDIANS = 4.0
_USUAL_DEVIATIONS = 0.7
_HARMLESS_NOISE = 0.04  # of the contrast
_PICKS = (np.minimum, np.maximum)
_NOISE_FLOOR = 0.02  # keeps the logarithm of a dark voxel finite


@dataclass(frozen=True, eq=False)
class Residual:
    """An image less what a model expects of it, as a share of the image's contrast.

    `excess` is the part that neither a shift by one sample explains, nor the usual intensities of the voxel's label.
    `noise` is the median size of the whole difference.
    """

    excess: np.ndarray
    noise: float

    @classmethod
    def of(
        cls, image: np.ndarray, model: np.ndarray, codes: np.ndarray, ranges: np.ndarray, seen: np.ndarray
    ) -> Residual:
        """Fit a curve from the model's intensities to the image's, and a smooth bias. Both ignore outliers.

        `codes` label the image. `ranges` (2, codes) holds each label's usual intensities, on the model's scale.
        """
        step = sample_step(int(np.count_nonzero(seen)), _FIT_SAMPLES)
        lattice = (slice(step // 2, None, step),) * 3
        y, x, known = image[lattice], model[lattice], seen[lattice]
        order = np.flatnonzero(known)[np.argsort(x[known], kind="stable")]
        bins = order[len(order) % _CURVE_KNOTS :].reshape(_CURVE_KNOTS, -1)
        knots, levels = np.median(x.ravel()[bins], axis=1), np.median(y.ravel()[bins], axis=1)
        bias = np.zeros(y.shape, np.float32)
        for _ in range(_BIAS_ROUNDS):
            fitted = np.maximum(_curve(x, knots, levels), 0)
            error = np.log((y + _NOISE_FLOOR) / (fitted + _NOISE_FLOOR))
            outlying = (error - bias) / (_OUTLIER_MEDIANS * np.median(np.abs(error - bias)[known]) + 1e-6)
            weights = known * (np.maximum(1 - outlying**2, 0) * fitted) ** 2  # Tukey's biweight
            coefficients = fit_polynomial(error, weights, _BIAS_DEGREE)
            bias = polynomial_on(coefficients, y.shape).clip(-1, 1)
            levels = np.median((y * np.exp(-bias)).ravel()[bins], axis=1)
        contrast = np.float32(max(np.ptp(levels), _NOISE_FLOOR))
        flat = image * np.exp(-polynomial_on(coefficients, image.shape).clip(-1, 1))
        expected = _curve(model, knots, levels)
        ends = np.sort(_curve(ranges, knots, levels), axis=0)
        ends[:, 0] = np.inf, -np.inf  # the background has no usual intensity
        low, high = (pick(_nearby(expected, pick), end.take(codes)) for pick, end in zip(_PICKS, ends, strict=True))
        explained = np.minimum(np.maximum(flat, low), high)
        noise = np.median(np.abs(flat[lattice] - expected[lattice])[known]) / contrast
        return cls((flat - explained) * seen / contrast, float(noise))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of the `scan` and of some `atlases`, on a `grid` with every `step`-th voxel around the labels.

    `codes` are the result's labels there, and `votes` the atlases'. Only what is `seen` counts: their content,
    away from its edge and from a lesion that the user has marked. One atlas alone has no residual.
    """

    grid: Grid
    step: int
    codes: np.ndarray
    votes: Sequence[np.ndarray]
    seen: np.ndarray
    scan: Residual
    atlases: Sequence[Residual]
    is_deformed: bool

    @classmethod
    def of(
        cls, subject: Subject, codes: np.ndarray, atlases: Sequence[WarpedAtlas], backend: Backend
    ) -> Residuals | None:
        """Take images on the subject's grid. Return None where too little is labelled to compare."""
        step = 1 if codes.size <= _MOST_UNSAMPLED else max(2, sample_step(codes.size, _SAMPLES))
        lattice = (slice(None, None, step),) * 3
        if (box := bounding_box(codes[lattice], margin=_MARGIN_SAMPLES)) is None:
            return None
        grid = Grid(codes[lattice].shape, subject.scan.grid.index2world @ np.diag([step, step, step, 1])).cropped(box)

        def sampled(voxels: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(voxels[lattice][box])

        own = sampled(subject.scan.voxels)
        seen = own > 0
        if subject.mask is not None and subject.mask_is_given:
            seen &= sampled(subject.mask.voxels) != 0
        if subject.lesion is not None:
            seen &= sampled(subject.lesion.voxels) == 0
        atlases = sorted(atlases, key=lambda atlas: -atlas.similarity)[:_AVERAGED_ATLASES]
        images = [sampled(atlas.image.voxels) for atlas in atlases]
        seen &= np.mean([image > 0 for image in images], axis=0) > _LEAST_SHOWING
        seen = _nearby(seen, np.minimum)
        if np.count_nonzero(seen) < _LEAST_SAMPLES:
            return None
        images = [image * np.float32(own[seen].mean() / max(image[seen].mean(), 1e-6)) for image in images]
        codes, votes = sampled(codes), [sampled(atlas.labels.voxels) for atlas in atlases[:_YARDSTICK_ATLASES]]
        last_code = int(max(each.max() for each in (codes, *votes)))
        ranges = _usual_ranges(np.stack(images[: len(votes)])[:, seen], np.stack(votes)[:, seen], last_code)
        total, rest = np.sum(images, axis=0), len(images) - 1
        compared = [(own, total / len(images), codes)]
        compared += [(image, (total - image) / rest, vote) for image, vote in zip(images, votes, strict=False) if rest]
        scan, *others = backend.map(lambda each: Residual.of(*each, ranges, seen), compared)
        is_deformed = atlases[0].scan_to_atlas.displacement is not None
        return cls(grid, step, codes, votes, seen, scan, others, is_deformed)

    @property
    def noise_ratio(self) -> float:
        """How much more the scan differs from the atlases, everywhere, than they do from each other."""
        usual = float(np.median([atlas.noise for atlas in self.atlases])) if self.atlases else self.scan.noise
        return float(np.hypot(self.scan.noise, _HARMLESS_NOISE) / np.hypot(usual, _HARMLESS_NOISE))


def _usual_ranges(intensities: np.ndarray, votes: np.ndarray, last_code: int) -> np.ndarray:
    """Return each code's mean intensity less and plus a part of its standard deviation, of shape (2, codes)."""
    votes, values = votes.ravel().astype(np.intp), intensities.ravel()
    counts = np.maximum(np.bincount(votes, minlength=last_code + 1), 1)
    mean, square = (np.bincount(votes, power, last_code + 1) / counts for power in (values, values**2))
    deviation = _USUAL_DEVIATIONS * np.sqrt(np.maximum(square - mean**2, 0))
    return np.array([mean - deviation, mean + deviation], np.float32)


def _curve(x: np.ndarray, knots: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Interpolate between knots, and go on in proportion beyond them. `x` runs from 0 to about 1."""
    steps = (np.arange(2 * _CURVE_STEPS) + 0.5) / _CURVE_STEPS
    table = np.interp(steps, knots, levels) * steps / np.clip(steps, knots[0] + 1e-6, knots[-1] + 2e-6)
    return table.astype(np.float32).take((x * np.float32(_CURVE_STEPS)).astype(np.intp), mode="clip")


def _nearby(voxels: np.ndarray, pick: np.ufunc) -> np.ndarray:
    """Return the least or the greatest of each voxel and its six neighbours."""
    picked = voxels.copy()
    for axis in range(3):
        out, source = np.moveaxis(picked, axis, 0), np.moveaxis(voxels, axis, 0)
        pick(out[1:], source[:-1], out=out[1:])
        pick(out[:-1], source[1:], out=out[:-1])
    return picked
