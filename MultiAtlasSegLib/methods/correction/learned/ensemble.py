"""Several networks, each trained without some atlases, and how far their mean is to be trusted (Wolpert 1992).

A network that has seen few atlases learns their accidents too, most of all where a border does not show in the image.
The atlases that it has not seen tell, for each pair of labels, how much of its change holds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.correction.learned.network import (
    Network,
    Questions,
    Scaling,
    probability,
    train_network,
    unpacked,
)

MEMBERS = 3
_MOST_EPOCHS, _MOST_PRESENTATIONS = 8, 2_500_000  # for each member
_PAIR_RIDGE, _PAIR_SHARE = 100.0, 0.5  # a pair's voxels are not independent, so it goes halfway to its own trust
_OFFSET_RIDGE = 20.0
_SETTLED_LOG_ODDS = 2.5  # where the first member is so sure, the others are not asked
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The revised log odds are `prior + trust * the members' mean change + offset`.

    `trust` and `offsets` have an entry for each of `pairs`, and a last one for any other pair.
    """

    arrays: Mapping[str, np.ndarray]

    def log_odds(self, questions: Questions) -> np.ndarray:
        """Return the log odds that the second label is the right one."""
        arrays = self.arrays
        inputs = Scaling(arrays["mean"], arrays["scale"]).inputs(questions.features)
        change = self._member(0).change(inputs, questions.kinds)
        close = np.flatnonzero(np.abs(questions.log_odds + change) < _SETTLED_LOG_ODDS)
        inputs, kinds = inputs.T.take(close, axis=1).T, questions.kinds[close]
        change[close] = (
            change[close] + sum(self._member(n).change(inputs, kinds) for n in range(1, MEMBERS))
        ) / MEMBERS
        keys = _pair_keys(questions.kinds)
        places = np.searchsorted(arrays["pairs"], keys)
        places[np.append(arrays["pairs"], -1)[places] != keys] = -1
        return np.asarray(questions.log_odds + arrays["trust"][places] * change + arrays["offsets"][places])

    def _member(self, number: int) -> Network:
        prefix = f"{number}/"
        return Network({name[len(prefix) :]: array for name, array in self.arrays.items() if name.startswith(prefix)})


def train_ensemble(
    questions: Questions,
    answers: np.ndarray,
    folds: np.ndarray,
    scaling: Scaling,
    *,
    kind_count: int,
    seed: int = 0,
    backend: Backend,
    progress: Progress | None = None,
) -> tuple[Ensemble, np.ndarray]:
    """Return the ensemble, and each question's log odds as given by the member that did not learn from it.

    Args:
        questions: With features from `scaling.packed`.
        answers: 1 where the second label is right, 0 where the first is, and -1 where that is not known or neither.
        folds: For each question, the member that is not to see it.
        kind_count: One more than the largest kind.
    """
    progress, is_known = progress or Progress(), answers >= 0
    change = np.zeros(len(questions), np.float32)

    def member(number: int) -> Network:
        rows, unseen = np.flatnonzero(is_known & (folds != number)), np.flatnonzero(folds == number)
        epochs = int(np.clip(round(_MOST_PRESENTATIONS / max(len(rows), 1)), 1, _MOST_EPOCHS))
        own_seed, step = MEMBERS * seed + number, progress.silent()
        network = train_network(
            questions, answers, rows, kind_count=kind_count, epochs=epochs, seed=own_seed, progress=step
        )
        for part in np.array_split(unseen, len(unseen) // _CHUNK + 1):
            change[part] = network.change(unpacked(questions.features[part]), questions.kinds[part])
        return network

    members = backend.map(member, range(MEMBERS), progress)
    pairs, places = np.unique(_pair_keys(questions.kinds), return_inverse=True)
    known = (array[is_known] for array in (questions.log_odds, change, answers, places))
    trust, offsets = _stacked(*known, count=len(pairs) + 1)
    arrays = {f"{n}/{name}": array for n, network in enumerate(members) for name, array in network.arrays.items()}
    arrays |= {"mean": scaling.mean, "scale": scaling.scale, "pairs": pairs, "trust": trust, "offsets": offsets}
    return Ensemble(arrays), questions.log_odds + trust[places] * change + offsets[places]


def _stacked(*columns: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's trust and offset, by Newton steps on the cross-entropy of answers that were not seen.

    The offsets make each pair right on average. Stochastic descent alone leaves a bias that depends on its seed.
    """
    priors, change, answers, places = columns
    trust, offsets = np.full(count, 0.7), np.zeros(count)

    def step(along: np.ndarray, groups: np.ndarray, ridge: float) -> np.ndarray:
        chance = probability(priors + trust[places] * change + offsets[places])
        slope = np.bincount(groups, (answers - chance) * along, count)
        return np.asarray(slope / (np.bincount(groups, chance * (1 - chance) * along**2, count) + ridge)).clip(-1, 1)

    for _ in range(3):
        trust = (trust + step(change, np.zeros_like(places), 1.0)[0]).clip(0, 1.2)
    trust = (trust + _PAIR_SHARE * step(change, places, _PAIR_RIDGE)).clip(0, 1.2)
    offsets += step(np.ones_like(change), places, _OFFSET_RIDGE)
    return trust.astype(np.float32), offsets.astype(np.float32)


def _pair_keys(kinds: np.ndarray) -> np.ndarray:
    return np.asarray(kinds[:, 0].astype(np.int64) << 16 | kinds[:, 1])
