"""Whether the scan looks, inside and around each label, as the atlases do inside and around theirs."""

from collections.abc import Iterator

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.smoothing import box_mean, gaussian
from MultiAtlasSegLib.quality.evidence import listed, place, structures_finding
from MultiAtlasSegLib.quality.residuals import Residuals

_SIGMA_VOXELS, _LEAST_SIGMA_SAMPLES = 2.0, 1.4
_SPREAD_PERCENTILE = 90
_LEAST_SPREAD = 0.04  # of the contrast: people and scanners differ by more than the atlases of one study
_LOCAL_WEIGHT = 0.4  # of the atlases' variance at the place itself, which a lesion raises by distorting them
_UNDEFORMED_SPREADS = 1.5  # after an affine alignment alone, a difference of shape looks like one of intensity
_LONE_ATLAS_SPREADS = 2.0  # times the scan's own, where no second atlas gives a yardstick
_EDGE_SPREADS = 2.0
# An area counts if it meets one row: its peak in spreads, its share of some structure, and its voxels. A faint one in
# a small part of a large structure, as in ageing white matter, changes no volume.
_TELLING = ((2.5, 0.22, 0), (3.5, 0.15, 0), (4.5, 0.05, 2_000), (7.5, 0.0, 2_000))
_PEAK_SPREADS = _TELLING[0][0]
_REACH_SAMPLES, _BORDERING_SHARE = 2, 0.05
_MOST_AREAS, _MOST_SHARES, _LEAST_TOLD_SHARE = 5, 3, 0.01
_NOISY_RATIO, _NOISY_RATIO_ACROSS_CONTRASTS = 1.45, 1.8


def deviation(residuals: Residuals, backend: Backend) -> np.ndarray:
    """Return the scan's smoothed residual at each sample, in units of the spread of the atlases' own."""
    spacing_mm, seen = residuals.grid.spacing_mm, residuals.seen
    sigma = max(_LEAST_SIGMA_SAMPLES, _SIGMA_VOXELS / residuals.step) * spacing_mm.min() / spacing_mm
    own, *others = (gaussian(each.excess, sigma, backend) for each in (residuals.scan, *residuals.atlases))

    def spread(smoothed: np.ndarray) -> float:
        return float(np.percentile(np.abs(smoothed[seen][::3]), _SPREAD_PERCENTILE))

    own /= 1 if residuals.is_deformed else _UNDEFORMED_SPREADS
    if not others:
        return np.asarray(own / np.hypot(_LONE_ATLAS_SPREADS * spread(own), _LEAST_SPREAD))
    usual = np.median([spread(other) for other in others])
    local = gaussian(np.mean(np.square(others), axis=0), sigma, backend)
    return np.asarray(own / np.sqrt(_LOCAL_WEIGHT * local + np.float32(usual**2 + _LEAST_SPREAD**2)))


def appearance_findings(
    residuals: Residuals, judged: np.ndarray, wanted: np.ndarray, table: LabelTable, backend: Backend
) -> Iterator[Finding]:
    """Name the structures in and beside each area that is darker or brighter than expected, largest area first.

    `wanted` tells, by code, which structures may be named, and `judged` which are large enough to count in full.
    """
    spreads, codes, count = deviation(residuals, backend), residuals.codes, table.code_count
    sizes = np.bincount(codes.ravel(), minlength=count)
    voted = sum(np.bincount(votes.ravel(), minlength=count) for votes in residuals.votes)

    weights = wanted * np.minimum(sizes / max(sizes[judged].min(initial=sizes.max()), 1), 1)  # a speck counts for less

    def shares(area: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the result's labels, and of the atlases', which the fusion may have overruled."""
        votes = sum(np.bincount(votes[area], minlength=count) for votes in residuals.votes)
        return np.bincount(codes[area], minlength=count) / np.maximum(sizes, 1), votes / np.maximum(voted, 1)

    def is_telling(area: np.ndarray) -> bool:
        peak, share = np.abs(spreads[area]).max(initial=0), (np.maximum(*shares(area)) * weights).max()
        voxels = np.count_nonzero(wanted[codes[area]]) * residuals.step**3
        return any(peak >= least and share >= part and voxels >= size for least, part, size in _TELLING)

    if not is_telling(np.abs(spreads) > _EDGE_SPREADS):  # then no part of it is
        return
    reported = 0
    for area, is_darker in _areas(spreads):
        if not is_telling(area):
            continue
        (own, theirs), voxels = shares(area), wanted[codes[area]].any()
        around = np.maximum(*shares(box_mean(area, _REACH_SAMPLES, backend) > 1e-4))
        is_chief = np.arange(count) == np.argmax((own if voxels else theirs) * sizes * wanted)
        named = np.flatnonzero(wanted & ((around >= _BORDERING_SHARE) | is_chief))
        named = named[np.lexsort((-around[named], -(own * weights)[named]))]
        word = "darker" if is_darker else "brighter"
        text = (
            f"{_described(named, own, word, table)} A lesion, a cavity or an artefact may lie there, or the "
            "labels are misplaced: have a look. A lesion's mask can be given with --lesion."
        )
        yield structures_finding("warn", word, text, named, table, place(residuals.grid.to_world(np.argwhere(area))))
        if (reported := reported + 1) == _MOST_AREAS:
            return


def noise_findings(residuals: Residuals, measures: dict[str, float], *, is_synthesised: bool) -> Iterator[Finding]:
    ratio = measures["noise_ratio"] = residuals.noise_ratio
    if ratio > (_NOISY_RATIO_ACROSS_CONTRASTS if is_synthesised else _NOISY_RATIO):
        yield Finding(
            "warn",
            "noisy",
            f"throughout the labels, the scan differs from the atlases {ratio:.1f} times as much as they differ from "
            "each other. Look for motion, ghosts, noise or widespread disease; or the sequence differs from theirs.",
        )


def _areas(spreads: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield each connected area that deviates one way and has a peak, largest first, and whether it is darker."""
    from scipy import ndimage

    darker, dark_count = ndimage.label(spreads < -_EDGE_SPREADS)
    brighter = ndimage.label(spreads > _EDGE_SPREADS)[0]
    parts = darker + np.where(brighter > 0, brighter + dark_count, 0)
    sizes, peaked = np.bincount(parts.ravel()), np.unique(parts[np.abs(spreads) >= _PEAK_SPREADS])
    for part in sorted(peaked, key=lambda part: -sizes[part]):
        yield parts == part, bool(part <= dark_count)


def _described(named: np.ndarray, shares: np.ndarray, word: str, table: LabelTable) -> str:
    told = [code for code in named if shares[code] >= _LEAST_TOLD_SHARE][:_MOST_SHARES]
    if not told:
        return f"the scan is {word} than expected beside {listed(named, table)}."
    first, *more = ((table.by_code(int(code)).name, shares[code]) for code in told)
    text = f"{first[0]} is {word} than expected in {first[1]:.0%} of its volume"
    text += "".join(f", {name} in {share:.0%}" for name, share in more)
    rest = [code for code in named if code not in told]
    return text + (f". The area also reaches {listed(rest, table)}." if rest else ".")
