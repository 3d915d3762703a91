"""Atlas selection by clusters of shortest paths to the scan (Wang et al. 2014, sections 2.6.2 and 2.6.3)."""

from dataclasses import dataclass

import numpy as np

_HOP_COST = 1e-6  # lets a direct edge win a tie


@dataclass(frozen=True)
class Cluster:
    """The atlases whose shortest paths reach the scan through one of them, `exemplar`, and its edge's `cost`."""

    exemplar: int
    members: tuple[int, ...]
    cost: float


def edge_costs(difference: np.ndarray, energy: np.ndarray, *, intensity_weight: float) -> np.ndarray:
    """Return `w1 M + w2 H` (equation 1), with w2 = 1 - w1. Each term, then the sum, is scaled to run from 0 to 1.

    Both arrays hold NaN where there is no edge; that costs 1. The cheapest edge must cost 0: unrelated brains are all
    nearly equally far apart, so on a scale that starts from 0 no detour is ever shorter than a direct edge.
    """
    costs = _scaled(intensity_weight * _scaled(difference) + (1 - intensity_weight) * _scaled(energy))
    return np.asarray(np.nan_to_num(costs, nan=1))


def find_clusters(costs: np.ndarray) -> list[Cluster]:
    """Cluster the atlases by the last atlas on their shortest path to the scan. The cheapest exemplar comes first.

    Args:
        costs: Shape (n, n + 1), from 0 to 1. `costs[i, j]` leads from atlas i to atlas j, and j = n is the scan.
    """
    from scipy.sparse.csgraph import floyd_warshall

    count = len(costs)
    graph = np.zeros((count + 1, count + 1))  # 0 is no edge. In any order but C's, SciPy returns no paths, and no error
    graph[:count] = costs + _HOP_COST
    np.fill_diagonal(graph, 0)
    last_before_scan = floyd_warshall(graph, directed=True, return_predecessors=True)[1][:count, count]
    clusters = [
        Cluster(exemplar, tuple(np.flatnonzero(last_before_scan == exemplar).tolist()), float(costs[exemplar, count]))
        for exemplar in np.unique(last_before_scan).tolist()
    ]
    return sorted(clusters, key=lambda cluster: cluster.cost)


def _scaled(term: np.ndarray) -> np.ndarray:
    known = term[np.isfinite(term)]
    return np.asarray((term - known.min()) / (np.ptp(known) or 1)) if known.size else term
