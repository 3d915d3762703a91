"""Where the inside of the skull ends, on lines that run outwards from the brain.

The fluid between brain and bone is wide where the brain has shrunk, so the wall must be told by what lies beyond it.
Two things can show it, and the nearer counts. The signal falls below the fluid's, which only bone does. Or it rises
again after a dark stretch, into marrow, muscle or fat: then the last of that stretch was compact bone.
"""

import numpy as np

STEP_MM = 0.5  # lengths are for an adult's head
OFFSETS_MM = np.arange(-4, 22, STEP_MM)  # of a profile's samples, outwards from the surface that it crosses
_DURA_MM = 2.0  # anything bright and thinner than this is dura or a vessel
_BONE_MM, _THICKEST_MM = 2.5, 6.0  # from the wall to what gives signal again: as a rule, and at most
# Intensities are shares of the brain's.
_DARK = 0.8
_DARKEST_SCALP, _BRIGHTEST_SCALP = 0.4, 1.2
_BELOW_FLUID = 0.6  # bone can be told from fluid where it has less than this share of the fluid's signal
_FALLEN = 0.4  # of the way from the bone's signal up to the fluid's
# These are shares of the scalp's, which fat suppression darkens together with the marrow.
_BLACK = 0.3  # below it, dark fluid, bone and their mixtures with the dura come in no fixed order
_RISE = 0.08


def wall_offsets_mm(profiles: np.ndarray, fluid: float) -> np.ndarray:
    """Return where each profile meets the wall; NaN where it shows no bone with tissue beyond.

    Args:
        profiles: (lines, samples) intensities at `OFFSETS_MM`, as shares of the brain's. NaN beyond the scan.
        fluid: The fluid's intensity, as such a share.
    """
    from scipy import ndimage

    profiles = np.where(np.logical_and.accumulate(np.isfinite(profiles), axis=1), profiles, 0)
    profiles = ndimage.grey_opening(profiles, size=(1, round(_DURA_MM / STEP_MM) | 1))
    scalp = np.clip(np.median(profiles[:, OFFSETS_MM > 2 * _BONE_MM].max(axis=1)), _DARKEST_SCALP, _BRIGHTEST_SCALP)
    lifted = np.maximum(profiles, _BLACK * scalp)
    floor = np.minimum.accumulate(lifted, axis=1)
    has_risen = (floor < _DARK) & (lifted > floor + _RISE * scalp)
    steps = np.arange(len(OFFSETS_MM))
    beyond_rise = steps - has_risen.argmax(axis=1)[:, None]
    before = np.where(beyond_rise <= 0, profiles, np.inf)

    # An edge lies halfway between the levels on its two sides, however blurred it is.
    top = np.where((beyond_rise >= 0) & (beyond_rise <= _DURA_MM / STEP_MM), lifted, 0).max(axis=1)
    halfway = (floor[beyond_rise == 0] + top) / 2
    rise_mm = _crossing_mm(np.where(steps >= before.argmin(axis=1)[:, None], lifted - halfway[:, None], -1))
    bone, fluid = before.min(axis=1), min(fluid, 1)
    fall_mm = _crossing_mm((bone + _FALLEN * (fluid - bone))[:, None] - profiles)
    if fluid < _DARK:  # a long dark stretch may be fluid that is darker than it seemed in the ventricles
        fall_mm = np.maximum(fall_mm, rise_mm - _THICKEST_MM)
    offsets_mm = np.minimum(rise_mm - _BONE_MM, np.where(bone < _BELOW_FLUID * fluid, fall_mm, np.inf))
    return np.where(has_risen.any(axis=1), offsets_mm, np.nan)


def _crossing_mm(values: np.ndarray) -> np.ndarray:
    """Return the offset at which each row first becomes positive."""
    after, rows = (values > 0).argmax(axis=1), np.arange(len(values))
    high, low = values[rows, after], values[rows, np.maximum(after - 1, 0)]
    return np.asarray(OFFSETS_MM[after] - STEP_MM * np.where(low < 0, high / np.maximum(high - low, 1e-9), 0))
