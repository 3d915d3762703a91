"""Twins of `reference.generative`."""

import numpy as np

from MultiAtlasSegLib.kernels.compiled.jit import kernel


@kernel
def candidate_labels(rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, codes = np.zeros(len(places) + 1, np.int64), np.empty(len(places) * rows.shape[1], np.uint16)
    last_seen = np.full(1 << 16, -1, np.int32)
    end = 0
    for v in range(len(places)):
        for code in rows[places[v]]:
            if last_seen[code] != v:
                last_seen[code], slot = v, end
                while slot > starts[v] and codes[slot - 1] > code:
                    codes[slot] = codes[slot - 1]
                    slot -= 1
                codes[slot] = code
                end += 1
        starts[v + 1] = end
    return starts, codes[:end].copy()


@kernel
def log_odds_priors(
    rows: np.ndarray, places: np.ndarray, starts: np.ndarray, codes: np.ndarray, steps: np.ndarray, odds: np.ndarray
) -> np.ndarray:
    atlases, flat, unfound = rows.shape[1], rows.reshape(-1), np.uint16(len(steps))
    priors, totals = np.empty((len(codes), atlases), np.float32), np.empty(atlases, np.float32)
    # One row of `near` per atlas, so that the search along the steps is a single vectorised minimum.
    near, numbers = np.empty((atlases, len(steps)), np.uint16), np.arange(len(steps)).astype(np.uint16)
    for v in range(len(places)):
        for s in range(len(steps)):
            row = np.uint64((places[v] + steps[s]) * atlases)
            for m in range(atlases):
                near[m, s] = flat[row + np.uint64(m)]
        totals[:] = 0
        for e in range(starts[v], starts[v + 1]):
            code = codes[e]
            for m in range(atlases):
                inside, crossing = rows[places[v], m] == code, unfound
                for s in range(len(steps)):
                    crossing = min(crossing, numbers[s] if (near[m, s] == code) != inside else unfound)
                priors[e, m] = odds[np.uint8(inside), crossing]
                totals[m] += priors[e, m]
        for e in range(starts[v], starts[v + 1]):
            for m in range(atlases):
                priors[e, m] /= totals[m]
    return priors


@kernel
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
    atlases = memberships.shape[1]
    field, pull, updated = np.empty(atlases, np.float32), np.empty(atlases, np.float32), np.empty(atlases, np.float32)
    log_totals, agreement = 0.0, 0.0
    for v in range(len(neighbours)):
        a, b, c, d, f, g = neighbours[v]
        for m in range(atlases):
            around = memberships[a, m] + memberships[b, m] + memberships[c, m]
            field[m] = np.float32(beta) * (around + memberships[d, m] + memberships[f, m] + memberships[g, m])
            updated[m] = 0
        for m in range(atlases):
            pull[m] = np.exp(field[m])
        total = np.float32(0)
        for e in range(starts[v], starts[v + 1]):
            share, likelihood = np.float32(0), likelihoods[e]
            for m in range(atlases):
                joint = pull[m] * priors[e, m] * likelihood
                updated[m] += joint
                share += joint
            posteriors[e] = share
            total += share
        for e in range(starts[v], starts[v + 1]):
            posteriors[e] /= total
        agreeing = np.float32(0)
        for m in range(atlases):
            membership = updated[m] / total
            memberships[first + v, m] = membership
            agreeing += membership * field[m]
        log_totals += np.log(total)
        agreement += float(agreeing)
    return log_totals, agreement
