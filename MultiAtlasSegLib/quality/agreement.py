"""Whether the atlases agree with the result: together, one by one, and by structure."""

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.context import Finding
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.quality.evidence import sample_step, structures_finding

_FAILING_AGREEMENT, _DOUBTFUL_AGREEMENT = 0.3, 0.5
_FEWEST_FOR_MEDIAN = 3
_ODD_SHARE = 0.8  # of the median atlas's agreement, or of its fit
_ODD_SPREADS = 5.0
_AGREEMENT_SAMPLES = 400_000
_LEAST_AGREEMENT = 0.35


def agreement_findings(agreement: np.ndarray, measures: dict[str, float]) -> Iterator[Finding]:
    """Judge the atlases' mean Dice with the result, which is NaN where no structure could be judged."""
    if len(agreement) < 2 or np.isnan(agreement).all():
        return
    usual = measures["agreement"] = float(np.nanmedian(agreement))
    if usual < _DOUBTFUL_AGREEMENT:
        yield Finding(
            "fail" if usual < _FAILING_AGREEMENT else "warn",
            "disagreement",
            f"the atlases disagree about where the structures lie: their Dice with the result is {usual:.2f}. "
            "Look at the labels, and run `multiatlasseg atlases check` on the library.",
        )


def odd_atlas_findings(atlases: Sequence[WarpedAtlas], agreement: np.ndarray) -> Iterator[Finding]:
    """Name each atlas that fits the scan, or agrees with the result, far less than the others."""
    if len(atlases) < _FEWEST_FOR_MEDIAN:
        return
    named = set()
    for values, fault, measure in (
        (np.array([atlas.similarity for atlas in atlases]), "registers badly", "its fit"),
        (agreement, "disagrees with the others", "its Dice with the result"),
    ):
        if np.isnan(values).all():
            continue
        usual = np.nanmedian(values)
        bar = min(_ODD_SHARE * usual, usual - _ODD_SPREADS * np.nanmedian(np.abs(values - usual)))
        for atlas, value in zip(atlases, values, strict=True):
            if value < bar and atlas.id not in named:
                named.add(atlas.id)
                yield Finding(
                    "warn",
                    "odd-atlas",
                    f"atlas {atlas.id} {fault}: {measure} is {value:.2f}, against a median of {usual:.2f}. "
                    "Check its image and labels, or exclude it.",
                )


def structure_agreement(fused: np.ndarray, atlases: Sequence[WarpedAtlas], code_count: int) -> np.ndarray:
    """Return each atlas's Dice with the fused codes, of shape (atlases, codes); NaN where neither has the code."""
    step = sample_step(fused.size, _AGREEMENT_SAMPLES)
    lattice = (slice(None, None, step),) * 3
    winners = fused[lattice].ravel()
    won = np.bincount(winners, minlength=code_count)
    dice = np.full((len(atlases), code_count), np.nan)
    for row, atlas in zip(dice, atlases, strict=True):
        votes = atlas.labels.voxels[lattice].ravel()
        differ = np.flatnonzero(votes != winners)
        both = won - np.bincount(winners[differ], minlength=code_count)
        sizes = won + both + np.bincount(votes[differ], minlength=code_count)
        np.divide(2 * both, sizes, out=row, where=sizes > 0)
    dice[:, 0] = np.nan
    return dice


def dispute_findings(agreement: np.ndarray, judged: np.ndarray, table: LabelTable) -> Iterator[Finding]:
    disputed = np.flatnonzero(judged & (agreement < _LEAST_AGREEMENT))
    if len(disputed):
        text = "the atlases disagree about {}. Look at these labels."
        yield structures_finding("warn", "disputed", text, sorted(disputed, key=lambda code: agreement[code]), table)
