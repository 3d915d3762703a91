"""Doubts about the registrations: atlases that disagree, fit badly or fold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.pipeline.checks.evidence import Coverage, folded_share
from MultiAtlasSegLib.pipeline.job import Finding

_FAILING_AGREEMENT, _DOUBTFUL_AGREEMENT = 0.3, 0.5
_FEWEST_FOR_MEDIAN = 3
_ODD_SHARE = 0.8  # of the median atlas's agreement, or of its fit
_ODD_SPREADS = 5.0
_FAILING_FOLDS, _DOUBTFUL_FOLDS = 0.05, 0.005
_LEAST_COVERED_SHARE, _LEAST_COVERED_SPAN = 0.15, 0.6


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


def fold_findings(atlases: Sequence[WarpedAtlas], points: np.ndarray, measures: dict[str, float]) -> Iterator[Finding]:
    """Judge the share of the labelled world `points` at which the registrations fold."""
    shares = [folded_share(atlas.scan_to_atlas, points) for atlas in atlases]
    mean = measures["folded_share"] = float(np.mean(shares))
    if mean > _DOUBTFUL_FOLDS:
        yield Finding(
            "fail" if mean > _FAILING_FOLDS else "warn",
            "folds",
            f"the registrations fold in {mean:.1%} of the labelled volume, most of all that of atlas "
            f"{atlases[int(np.argmax(shares))].id}. Smooth the deformation more, or use another registration.method.",
        )


def coverage_findings(coverages: Sequence[Coverage], measures: dict[str, float]) -> Iterator[Finding]:
    """Fail a small crop, which fits in many places and on either side. A slab spans the atlases, and passes."""
    share = measures["covered_share"] = float(np.median([coverage.share for coverage in coverages]))
    if share < _LEAST_COVERED_SHARE and np.median([coverage.span for coverage in coverages]) < _LEAST_COVERED_SPAN:
        yield Finding(
            "fail",
            "small-crop",
            f"the scan covers only {share:.0%} of what the atlases label, which is too little to tell where it lies. "
            "Use the uncropped scan, or atlases that are cropped alike.",
        )
