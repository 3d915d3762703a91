"""Whether the atlases agree with the result: together, and by structure."""

from collections.abc import Iterator, Sequence

import numpy as np

from MultiAtlasSegLib.context import Finding, Labelling
from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.quality.evidence import sample_step, structures_finding

# As shares of the atlases' Dice with each other after an affine alignment alone, which a registration should beat.
_FAILING_SHARE, _DOUBTFUL_SHARE, _DISPUTED_SHARE = 0.55, 0.9, 0.45
_HIGHEST_OVERLAP = 0.6  # atlases that are more alike than this are more alike than people are
_AGREEMENT_SAMPLES = 400_000


def agreement_findings(agreement: np.ndarray, overlap: float, measures: dict[str, float]) -> Iterator[Finding]:
    """Judge the atlases' mean Dice with the result, which is NaN where no structure could be judged.

    `overlap` is their mean Dice with each other after an affine alignment.
    """
    if len(agreement) < 2 or np.isnan(agreement).all():
        return
    usual = measures["agreement"] = float(np.nanmedian(agreement))
    measures["library_agreement"], share = overlap, usual / max(min(overlap, _HIGHEST_OVERLAP), 1e-6)
    if share < _DOUBTFUL_SHARE:
        yield Finding(
            "fail" if share < _FAILING_SHARE else "warn",
            "disagreement",
            f"the atlases disagree about where the structures lie in this scan: their Dice with the result is "
            f"{usual:.2f}, though among themselves they reach {overlap:.2f} without any deformation. Look at the "
            "labels, and check that the scan shows the library's anatomy.",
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


def tracers_agreement(labelling: Labelling) -> np.ndarray:
    """Return a labelling's `structure_agreement`, with NaN where an atlas only repeats the tracers' vote."""
    agreement = structure_agreement(labelling.fused.labels, labelling.atlases, labelling.job.library.table.code_count)
    return np.where(abstentions(labelling), np.nan, agreement)


def abstentions(labelling: Labelling) -> np.ndarray:
    """Tell which of the fused atlases left which structure untraced, in an array of shape (atlases, codes)."""
    library = labelling.job.library
    tracing = library.tracing(labelling.job.backend)
    abstains = np.zeros((len(labelling.atlases), library.table.code_count), bool)
    for row, atlas in zip(abstains, labelling.atlases, strict=True):
        row[list(tracing.abstains_on(atlas.id, mirrored=atlas.mirrored))] = True
    return abstains


def dispute_findings(agreement: np.ndarray, overlap: float, judged: np.ndarray, table: LabelTable) -> Iterator[Finding]:
    disputed = np.flatnonzero(judged & (agreement < _DISPUTED_SHARE * min(overlap, _HIGHEST_OVERLAP)))
    if len(disputed):
        text = "the atlases disagree about {}. Look at these labels."
        yield structures_finding("warn", "disputed", text, sorted(disputed, key=lambda code: agreement[code]), table)
