"""Judging where the labelled region lies: each guess is fitted by a few atlases, and the best fit wins."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from MultiAtlasSegLib.atlases.anatomy import Anatomy
from MultiAtlasSegLib.atlases.mirroring import REFLECTION
from MultiAtlasSegLib.atlases.probes import Fit, Probe
from MultiAtlasSegLib.context import Job
from MultiAtlasSegLib.core.grid import apply_matrix, length_scale
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.imaging.affine import AffineTarget, mass_moments
from MultiAtlasSegLib.imaging.histograms import equalized
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.imaging.rigid import rotation_by
from MultiAtlasSegLib.preprocessing.region.search import Guess, guesses

# Correlations, as shares of that between the library's own atlases. A search ends at a convincing one.
CONVINCING, PLAUSIBLE = 0.72, 0.6
_USUAL_PATTERN_SCORE = 0.75
_NEAR_HINT, _INVERTED, _HALF_OR_TWICE = 1.3, 0.9, 0.8  # what such a guess counts for
_AVERAGED_ATLASES, _FITTED_ATLASES = 10, 5
_OTHER_SCALES = ((0.79, 1.26), (0.63, 1.59), (0.5, 2.0))
_TILT_DEGREES = 25
_JUDGED_GUESSES, _FINALISTS = 5, 2
_LEAST_COVERAGE = 0.6  # of the region; below it the correlation counts for less
_MOMENT_VOXELS = 5_000
_OTHER_SIZE = 1.12


@dataclass(frozen=True, eq=False)
class Place:
    """Where some probes came to lie. `quality` is their correlation, as a share of that between atlases."""

    probes: Sequence[Probe]
    fits: Sequence[Fit]
    quality: float

    @property
    def centre(self) -> np.ndarray:
        centres = [apply_matrix(fit.atlas_to_scan, probe.centre) for probe, fit in self._pairs]
        return np.asarray(np.median(centres, axis=0))

    @property
    def size_mm(self) -> float:
        """The side of a cube with the labelled volume that the scan would have."""
        return float(np.median([length_scale(fit.atlas_to_scan) * probe.size_mm for probe, fit in self._pairs]))

    @property
    def is_mirrored(self) -> bool:
        return bool(np.linalg.det(self.fits[0].atlas_to_scan) < 0)

    @property
    def rotation(self) -> np.ndarray:
        """The mean rotation from the scan's directions to the atlases', which are reflected if it `is_mirrored`."""
        left, _, right = np.linalg.svd(sum(fit.atlas_to_scan[:3, :3] for fit in self.fits))
        return np.asarray((REFLECTION[:3, :3] if self.is_mirrored else np.eye(3)) @ (left @ right).T)

    @property
    def _pairs(self) -> Iterator[tuple[Probe, Fit]]:
        return zip(self.probes, self.fits, strict=True)


class Finder:
    """Looks for a job's labelled region in a scan whose intensities run from 0 to 1.

    `rotation` (3x3) is a guess at how the scan's directions turn into the atlases'. The region's centre is looked
    for only within `roi_mm`, a box's centre and size.
    """

    def __init__(
        self,
        scan: Scan,
        rotation: np.ndarray,
        job: Job,
        anatomy: Anatomy,
        progress: Progress,
        *,
        roi_mm: np.ndarray | None = None,
    ) -> None:
        self._roi_mm = roi_mm
        self._scan, self._rotation = Pyramid(equalized(scan, job.backend), job.backend), rotation
        self._job, self._backend, self._progress = job, job.backend, progress
        self._usual = max(anatomy.correlation, 0.1)
        self._ids = job.library.probe_ids(_AVERAGED_ATLASES)

    def whole(self) -> Place:
        """Align whole images, as where scan and atlases show the same. The contrast may be inverted."""
        target, tried = AffineTarget(self._scan, backend=self._backend), []
        own_mm = mass_moments(self._scan.with_about(_MOMENT_VOXELS))[1]
        for name in self._ids[:3]:
            atlas = self._job.atlases.load(name)
            probe, image = Probe(atlas, self._backend), Pyramid(equalized(atlas.image, self._backend), self._backend)
            ratio = float(np.median(mass_moments(image.with_about(_MOMENT_VOXELS))[1] / np.maximum(own_mm, 1e-6)))
            fits = []
            for scale in (1.0, *[ratio] * int(np.log(_OTHER_SIZE) < abs(np.log(max(ratio, 1e-6))) < np.log(2.5))):
                self._progress.check()
                affine = target.register(image, rotation=scale * self._rotation)[0].affine
                fits.append(probe.judge(self._scan, np.linalg.inv(affine)))
            fit = max(fits, key=lambda fit: abs(fit.correlation))
            tried.append(Place([probe], [fit], abs(fit.correlation) / self._usual))
            if tried[-1].quality >= CONVINCING:
                break
        return max(tried, key=lambda place: place.quality)

    def search(self, *, mirrored: bool = False, hint: Place | None = None, beside: Place | None = None) -> Place | None:
        """Try ever less likely sizes and tilts, until a place is convincing. Return the best.

        Args:
            mirrored: Look for the region's mirror image.
            hint: Where other evidence puts the region. A place near it counts for more.
            beside: Look only across the body from this place, and at its size.
        """
        hand = REFLECTION[:3, :3] if mirrored else np.eye(3)
        tilts = [rotation_by(np.radians(_TILT_DEGREES) * sign * axis) for axis in np.eye(3) for sign in (1, -1)]
        upright, tilted = [self._rotation.T @ hand], [self._rotation.T @ tilt @ hand for tilt in tilts]
        rounds = [((1.0,), upright), ((1.0,), tilted), *((scales, upright) for scales in _OTHER_SCALES)]
        if beside is not None:
            rounds = [((beside.size_mm / self._probes[0].size_mm,), turns) for turns in (upright, tilted)]
        point, found = hint.centre if hint else None, []
        for scales, turns in rounds:
            self._progress.check()
            guessed = [
                replace(guess, score=guess.score * _prior(guess, hint))
                for scale in scales
                for guess in guesses(self._scan, self._probes, scale, turns, point, self._roi_mm, self._backend)
                if beside is None or _is_opposite(guess.centre, beside)
            ]
            found += self._judged(guessed)
            if any(place.quality >= CONVINCING for place in found):
                break
        return max(found, key=lambda place: place.quality, default=None)

    def _judged(self, guessed: Sequence[Guess]) -> list[Place]:
        kept: list[Guess] = []
        for guess in sorted(guessed, key=lambda guess: -guess.score):
            apart_mm = 0.5 * self._probes[0].size_mm * length_scale(guess.linear)
            if all(np.linalg.norm(guess.centre - other.centre) > apart_mm for other in kept):
                kept.append(guess)
        kept = kept[:_JUDGED_GUESSES]
        first = [self._fitted(guess, self._probes[:2]).quality for guess in kept]
        return [self._fitted(kept[n], self._probes[:_FITTED_ATLASES]) for n in np.argsort(first)[::-1][:_FINALISTS]]

    def _fitted(self, guess: Guess, probes: Sequence[Probe]) -> Place:
        scan = self._inverted if guess.inverted else self._scan
        scan.with_about(1)  # all levels, before threads share them

        def fit(probe: Probe) -> Fit:
            return probe.fit(scan, guess.centre, guess.linear * self._probes[0].size_mm / probe.size_mm)

        fits = self._backend.map(fit, probes, self._progress.silent())
        covered = np.mean([p.coverage(scan.scan.grid, f.atlas_to_scan) for p, f in zip(probes, fits, strict=True)])
        detail = np.mean([fit.correlation for fit in fits]) / self._usual * min(covered / _LEAST_COVERAGE, 1)
        return Place(probes, fits, float(np.sqrt(np.clip(detail, 0, 1.2)) * guess.score / _USUAL_PATTERN_SCORE))

    @functools.cached_property
    def _probes(self) -> list[Probe]:
        load = self._job.atlases.load
        return self._backend.map(lambda name: Probe(load(name), self._backend), self._ids, self._progress.silent())

    @functools.cached_property
    def _inverted(self) -> Pyramid:
        voxels = self._scan.scan.voxels
        return Pyramid(self._scan.scan.with_voxels((1.001 - voxels) * (voxels > 0)), self._backend)


def _prior(guess: Guess, hint: Place | None) -> float:
    is_near = hint is not None and np.linalg.norm(guess.centre - hint.centre) < 0.6 * hint.size_mm
    octaves = abs(np.log2(length_scale(guess.linear)))
    return float(_NEAR_HINT**is_near * _INVERTED**guess.inverted * _HALF_OR_TWICE**octaves)


def _is_opposite(centre: np.ndarray, place: Place) -> bool:
    """Tell whether a point lies beside a place, across the body and clear of it."""
    across, *others = place.rotation @ (centre - place.centre)
    return bool(abs(across) > max(place.size_mm, 1.5 * np.linalg.norm(others)))
