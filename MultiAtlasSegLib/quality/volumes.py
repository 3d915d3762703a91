"""Whether the volumes are plausible beside the library's. All arrays are indexed by code."""

from collections.abc import Iterator

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.quality.evidence import known_mean, structures_finding

_LEAST_JUDGED_VOXELS = 250  # in smaller structures, one voxel along the border changes every figure
_VOLUME_SLACK, _SMALL_LIBRARY_SLACK = 0.25, 1.0  # as logarithms; the second is divided by the number of atlases
_SIGMAS_BELOW, _SIGMAS_ABOVE = 1.5, 3.0  # spaces of fluid grow far beyond a young library's range, and are still found
_FEWEST_FOR_PROPORTIONS, _SPARED_PERCENTILE = 5, 85
_MOST_ODD_SHARE, _MOST_LOST_SHARE = 0.2, 0.08
_MOST_MASKED_SHARE = 0.3  # more than a rim


def large_enough(library_mm3: np.ndarray, voxel_mm3: float) -> np.ndarray:
    """Tell which structures most atlases have at a size that can be judged. `library_mm3` is (atlases, codes)."""
    return np.asarray(np.median(library_mm3, axis=0) >= _LEAST_JUDGED_VOXELS * voxel_mm3)


def larger_half(library_mm3: np.ndarray) -> np.ndarray:
    """Tell which structures are at least as large as the median one."""
    usual_mm3 = np.median(library_mm3, axis=0)
    present_mm3 = usual_mm3[1:][usual_mm3[1:] > 0]
    return np.asarray(usual_mm3 >= (np.median(present_mm3) if present_mm3.size else np.inf))


def volume_spreads(library_mm3: np.ndarray) -> np.ndarray:
    """Return the standard deviation of the logarithm of each structure's volume; NaN where no atlas has it."""
    logs = np.log(np.where(library_mm3 > 0, library_mm3, np.nan))
    return np.asarray(np.sqrt(known_mean((logs - known_mean(logs, axis=0)) ** 2, axis=0)))


def volume_bounds_mm3(library_mm3: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the library's range of each volume, widened by its spread, and more so where there are few atlases."""
    logs = np.log(np.where(library_mm3 > 0, library_mm3, np.nan))
    slack, spreads = _VOLUME_SLACK + _SMALL_LIBRARY_SLACK / len(logs), volume_spreads(library_mm3)
    least, most = np.fmin.reduce(logs) - _SIGMAS_BELOW * spreads, np.fmax.reduce(logs) + _SIGMAS_ABOVE * spreads
    return np.exp(least - slack), np.exp(most + slack)


def volume_findings(
    volumes_mm3: np.ndarray, library_mm3: np.ndarray, judged: np.ndarray, table: LabelTable
) -> Iterator[Finding]:
    """Name the `judged` structures whose volume is far outside the library's range."""
    least, most = volume_bounds_mm3(library_mm3)
    small, large = judged & (volumes_mm3 < least), judged & (volumes_mm3 > most)
    usual = np.median(library_mm3, axis=0)
    oddity = np.abs(np.log((volumes_mm3 + 1) / (usual + 1)))
    for odd, code, words in ((small, "small-volume", "far smaller"), (large, "large-volume", "far larger")):
        if odd.any():
            cause = "It may be anatomy or an error: have a look."
            if np.count_nonzero(odd) >= max(_FEWEST_FOR_PROPORTIONS, np.count_nonzero(judged) / 2):
                share = volumes_mm3[judged].sum() / usual[judged].sum()
                cause = f"The whole has {share:.0%} of an atlas's volume: if the subject has not, check the voxel size."
            text = f"the volume is {words} than in any atlas for {{}}. {cause}"
            yield structures_finding(
                "warn", code, text, sorted(np.flatnonzero(odd), key=lambda code: -oddity[code]), table
            )


def much_left_out(kept_mm3: np.ndarray | float, volumes_mm3: np.ndarray) -> np.ndarray:
    return np.asarray(kept_mm3 < (1 - _MOST_MASKED_SHARE) * volumes_mm3)


def mask_findings(
    kept_mm3: np.ndarray, volumes_mm3: np.ndarray, judged: np.ndarray, table: LabelTable
) -> Iterator[Finding]:
    """Name the `judged` structures of which the user's mask keeps far less than was found."""
    masked = np.flatnonzero(judged & much_left_out(kept_mm3, volumes_mm3))
    if len(masked):
        text = "the mask leaves out much of {}. Only the part inside it is labelled and counted."
        yield structures_finding(
            "warn", "masked", text, masked[np.argsort(kept_mm3[masked] / volumes_mm3[masked])], table
        )


def proportion_findings(
    volumes_mm3: np.ndarray, library_mm3: np.ndarray, judged: np.ndarray, measures: dict[str, float]
) -> Iterator[Finding]:
    """Fail a result of which a large part has volumes that a smaller or larger subject would not explain."""
    if np.count_nonzero(judged) < _FEWEST_FOR_PROPORTIONS:
        return
    volumes, library = volumes_mm3[judged], library_mm3[:, judged]
    (least, most), usual = volume_bounds_mm3(library), np.median(library, axis=0)
    # A loss may reach most structures, as too deep a stripping does. Those that it spared show the subject's size.
    typical, spared = np.maximum(np.percentile(volumes / usual, [50, _SPARED_PERCENTILE]), 1e-6)
    small, large = volumes / min(spared, 1) < least, volumes / max(typical, 1) > most
    share = measures["odd_volume_share"] = float(usual[small | large].sum() / usual.sum())
    if share > _MOST_ODD_SHARE or usual[small].sum() > _MOST_LOST_SHARE * usual.sum():
        yield Finding(
            "fail",
            "proportions",
            f"structures that make up {share:.0%} of the atlases' labels are out of all proportion to the others. "
            "Check that no part of the anatomy was masked away, and that nothing else was left on. A large lesion or "
            "malformation can do the same: look at the labels.",
        )
