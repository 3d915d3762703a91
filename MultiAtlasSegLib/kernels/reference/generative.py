"""The loops of generative fusion. Voxel v's candidate labels are entries `starts[v]` to `starts[v + 1]`.

`rows` (voxels, atlases) holds the uint16 labels of a padded volume, `places` picks voxels of it, and `steps` lead from
a place to the voxels around it.
"""

import numpy as np


def candidate_labels(rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `starts`, and the distinct labels at each place, in rising order."""
    ordered = np.sort(rows.take(places, axis=0), axis=1)
    is_new = np.ones(ordered.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    return np.append(0, is_new.sum(axis=1).cumsum()), ordered[is_new]


def log_odds_priors(
    rows: np.ndarray, places: np.ndarray, starts: np.ndarray, codes: np.ndarray, steps: np.ndarray, odds: np.ndarray
) -> np.ndarray:
    """Return each candidate's prior under each atlas, as float32 (entries, atlases).

    Its odds are `odds[inside, s]`: s is the first step that crosses the label's border, or `len(steps)` if none does.
    """
    counts = np.diff(starts)
    centres, wanted = places.repeat(counts), codes.repeat(rows.shape[1]).reshape(len(codes), -1)
    inside = rows.take(centres, axis=0) == wanted
    uncrossed, crossing = np.ones(inside.shape, bool), np.zeros(inside.shape, np.uint8)
    for step in steps:
        uncrossed &= (rows.take(centres + step, axis=0) == wanted) == inside
        crossing += uncrossed.view(np.uint8)
    priors = odds.ravel().take(crossing + inside * np.uint16(odds.shape[1]))
    return np.asarray(priors / _sums(priors, starts).repeat(counts, axis=0))


def update_memberships(
    memberships: np.ndarray,
    first: int,
    neighbours: np.ndarray,
    starts: np.ndarray,
    priors: np.ndarray,
    likelihoods: np.ndarray,
    beta: float,
    posteriors: np.ndarray,
) -> tuple[float, float]:
    """Do the mean-field update of rows `first` onwards of `memberships`, and fill the candidates' `posteriors`.

    Neighbour -1 is the last row, which holds zeros. Return the sum of the logs of the normalisers, and beta times the
    expected number of neighbours that agree.
    """
    counts = np.diff(starts)
    field = np.float32(beta) * memberships.take(neighbours.T, axis=0).sum(axis=0)
    joint = np.exp(field).repeat(counts, axis=0)
    joint *= priors
    joint *= likelihoods[:, None]
    updated = _sums(joint, starts)
    totals = np.einsum("vm->v", updated)
    updated /= totals[:, None]
    memberships[first : first + len(counts)] = updated
    posteriors[:] = np.einsum("em->e", joint) / totals.repeat(counts)
    return float(np.log(totals).sum(dtype=np.float64)), float((updated * field).sum(dtype=np.float64))


def _sums(entries: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Sum each voxel's rows. This is several times quicker than `np.add.reduceat`."""
    sums, counts = entries.take(starts[:-1], axis=0), np.diff(starts)
    for rank in range(1, counts.max()):
        voxels = np.flatnonzero(counts > rank)
        sums[voxels] += entries.take(starts[voxels] + rank, axis=0)
    return sums
