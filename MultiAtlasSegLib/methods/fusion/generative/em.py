"""Generative label fusion (Iglesias, Sabuncu and Van Leemput 2012), which never looks at the atlases' intensities.

Each voxel follows one atlas, and neighbours tend to follow the same. That atlas's LogOdds prior gives the voxel its
label, and the label its intensity. Variational EM fits the memberships, the mixtures and the bias field together.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.atlas import Fused
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.kernels.reference.generative import update_memberships
from MultiAtlasSegLib.kernels.smoothing import box_mean
from MultiAtlasSegLib.methods.fusion.blocks import unanimous
from MultiAtlasSegLib.methods.fusion.generative.intensities import IntensityModel
from MultiAtlasSegLib.methods.fusion.generative.priors import Chunk, LabelPriors, label_priors

_BACKGROUND_REACH_VOXELS = 2  # background farther from any structure says nothing about its borders
_BACKGROUND_COMPONENTS, _BORDER_COMPONENTS = 3, 2
_FEWEST_BORDER_VOXELS = 30  # a smaller border shares the mixture of its label's inside
_ANCHOR = 0.5  # the weight of the mixtures' prior, which is the scan under the atlases' own labels
_CONVERGED = 1e-3  # the bound's gain per modelled voxel


@dataclass(frozen=True, eq=False)
class GenerativeFit:
    """The labels, and the model behind them.

    `means` holds each code's mean intensity in the scan divided by `bias_field`. `bounds` holds the variational bound
    after each iteration, up to a constant.
    """

    fused: Fused
    bias_field: np.ndarray
    means: np.ndarray
    bounds: list[float]


def generative_fusion(
    scan: Scan,
    labels: Sequence[LabelMap],
    *,
    beta: float,
    rho: float,
    bias_degree: int,
    iterations: int,
    marginalize: bool,
    border_mixtures: bool,
    contralateral: np.ndarray | None = None,
    backend: Backend,
    progress: Progress | None = None,
) -> GenerativeFit:
    """Fuse label maps by variational EM, with the scan's own intensities as the only image.

    Args:
        scan: With intensities from 0 to 1, and 0 for padding.
        labels: The atlases' codes, warped to the scan's grid.
        beta: The weight of the Markov random field over atlas membership.
        rho: The slope of the LogOdds priors, per millimetre of signed distance.
        bias_degree: Of the bias field's polynomial.
        iterations: Of EM, at most.
        marginalize: Without it, each iteration commits to one label a voxel, as in the paper.
        border_mixtures: Without it, a label has one Gaussian wherever it lies, as in the paper.
        contralateral: For each code, the code with which it shares its mixtures.
    """
    progress = progress or Progress()
    priors = label_priors(labels, rho=rho, backend=backend, progress=progress.part(0, 0.3))
    field = _MembershipField(priors, len(labels), beta, backend)

    # An entry is a voxel with a label that it may have: first the contested voxels' candidates, then the settled ones.
    settled = _settled_voxels(labels[0].voxels, priors.voxels, backend)
    contested = slice(0, field.starts[-1])
    voxels = np.concatenate([priors.voxels.repeat(np.diff(field.starts)), settled])
    codes = np.concatenate([*(chunk.codes for chunk in priors.chunks), labels[0].voxels.take(settled)])
    probabilities = np.ones(len(codes), np.float32)
    probabilities[contested] = field.mean_priors()

    classes = codes if contralateral is None else np.minimum(codes, contralateral[codes])
    if border_mixtures:
        classes = _border_classes(classes, probabilities, field.starts)
    components = np.full(int(classes.max(initial=0)) + 1, _BORDER_COMPONENTS if border_mixtures else 1)
    components[0] = _BACKGROUND_COMPONENTS
    model = IntensityModel(scan.voxels, voxels, classes, probabilities, components=components, bias_degree=bias_degree)
    anchor = probabilities * np.float32(_ANCHOR if border_mixtures else 0)

    bounds: list[float] = []
    for iteration in progress.part(0.3, 1).each(range(iterations)):
        model.update(probabilities + anchor)
        likelihoods = model.likelihoods()
        logs = np.log(likelihoods)
        bound = float((anchor * logs).sum(dtype=np.float64) + logs[contested.stop :].sum(dtype=np.float64))
        if not marginalize:
            likelihoods[contested] *= field.best_labels(likelihoods)
        bounds.append(bound + field.update(likelihoods, probabilities, progress.silent()))
        if iteration and bounds[-1] - bounds[-2] <= _CONVERGED * (len(priors.voxels) + len(settled)):
            break

    corrected = scan.voxels.take(voxels) * np.exp(model.log_gain.take(voxels))
    seen = probabilities * (corrected > 0)
    means = np.bincount(codes, seen * corrected) / np.maximum(np.bincount(codes, seen), 1e-12)
    shares = probabilities[contested] if marginalize else field.label_shares(model.likelihoods())
    fused = _tally(labels[0].voxels, priors.voxels, field.starts, codes, shares)
    return GenerativeFit(fused, np.exp(-model.log_gain), means, bounds)


class _MembershipField:
    """q(M): per contested voxel, the probability that it follows each atlas. Entries are the chunks' candidates."""

    def __init__(self, priors: LabelPriors, atlas_count: int, beta: float, backend: Backend) -> None:
        self._priors, self._beta, self._backend = priors, beta, backend
        counts = [np.diff(chunk.starts) for chunk in priors.chunks]
        self.starts = np.concatenate([[0], *counts]).astype(np.intp).cumsum()
        self._memberships = np.full((len(priors.voxels) + 1, atlas_count), 1 / atlas_count, np.float32)
        self._memberships[-1] = 0

    def mean_priors(self) -> np.ndarray:
        """Return each entry's prior, averaged over the atlases."""
        return self._joined(lambda chunk: np.einsum("em->e", chunk.priors) / chunk.priors.shape[1])

    def update(self, likelihoods: np.ndarray, probabilities: np.ndarray, progress: Progress) -> float:
        """Do the E step and fill the labels' `probabilities`. Return the contested voxels' part of the bound.

        Voxels of one colour do not touch, so updating them together is exact coordinate ascent.
        """

        def update_chunk(chunk: Chunk) -> tuple[float, float]:
            entries = self._entries(chunk)
            return self._backend.kernel(update_memberships)(
                self._memberships,
                chunk.first,
                chunk.neighbours,
                chunk.starts,
                chunk.priors,
                likelihoods[entries],
                float(self._beta),
                probabilities[entries],
            )

        evens, odds = (self._backend.map(update_chunk, chunks, progress) for chunks in self._priors.colours)
        # Each pair of neighbours is counted once, by its odd voxel, whose update saw the final memberships.
        return sum(total - agreement for total, agreement in evens) + sum(total for total, _ in odds)

    def label_shares(self, likelihoods: np.ndarray) -> np.ndarray:
        """Return the exponential of what the paper's M step maximises, scaled to sum to 1 at each voxel."""

        def chunk_shares(chunk: Chunk) -> np.ndarray:
            counts = np.diff(chunk.starts)
            memberships = self._memberships[chunk.first : chunk.first + len(counts)].repeat(counts, axis=0)
            shares = np.exp(np.einsum("em,em->e", memberships, np.log(chunk.priors)), dtype=np.float64)
            shares *= likelihoods[self._entries(chunk)]
            return np.asarray(shares / np.add.reduceat(shares, chunk.starts[:-1]).repeat(counts), np.float32)

        return self._joined(chunk_shares)

    def best_labels(self, likelihoods: np.ndarray) -> np.ndarray:
        """Return which entries the paper's M step chooses."""
        chosen = np.zeros(self.starts[-1], bool)
        chosen[_largest(self.label_shares(likelihoods), self.starts)] = True
        return chosen

    def _joined(self, work: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.float32), *self._backend.map(work, self._priors.chunks)])

    def _entries(self, chunk: Chunk) -> slice:
        return slice(self.starts[chunk.first], self.starts[chunk.first] + len(chunk.codes))


def _settled_voxels(labels: np.ndarray, contested: np.ndarray, backend: Backend) -> np.ndarray:
    """Return the flat indices of the voxels that nobody contests, in the structures and just around them."""
    wanted = labels != 0
    wanted.put(contested, True)
    wanted = box_mean(wanted, _BACKGROUND_REACH_VOXELS, backend) > 1e-3
    wanted.put(contested, False)
    return np.flatnonzero(wanted)


def _border_classes(classes: np.ndarray, priors: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Split each class by its strongest rival at the voxel. The background's own class stays 0."""
    first, second = _two_largest(priors[: starts[-1]], starts)
    rivals = classes.copy()
    rivals[: starts[-1]] = classes[first].repeat(np.diff(starts))
    rivals[first] = classes[second]
    count = int(classes.max(initial=0)) + 1
    pairs = classes.astype(np.intp) * count + rivals
    pairs = np.where((np.bincount(pairs, priors) >= _FEWEST_BORDER_VOXELS)[pairs], pairs, pairs - rivals + classes)
    return np.asarray((np.bincount(np.append(pairs, 0)) > 0).cumsum()[pairs] - 1)


def _tally(labels: np.ndarray, voxels: np.ndarray, starts: np.ndarray, codes: np.ndarray, shares: np.ndarray) -> Fused:
    fused = unanimous(labels)
    first, second = _two_largest(shares, starts)
    fused.labels.put(voxels, codes[first])
    fused.confidence.put(voxels, np.minimum(shares[first], 1))
    fused.runner_up.put(voxels, codes[np.where(shares[second] > 0, second, first)])
    fused.runner_up_share.put(voxels, shares[second])
    return fused


def _two_largest(values: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, rest = _largest(values, starts), values.copy()
    rest[first] = -1
    return first, _largest(rest, starts)


def _largest(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the entry with the largest value for each voxel; of equal ones, the first."""
    best = np.flatnonzero(values == np.maximum.reduceat(values, starts[:-1]).repeat(np.diff(starts)))
    return best[np.searchsorted(best, starts[:-1])]
