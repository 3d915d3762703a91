"""The atlas graph's edges, costs and clusters."""

import itertools

import numpy as np
import pytest

from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.methods.selection.graph.clusters import Cluster, edge_costs, find_clusters
from MultiAtlasSegLib.methods.selection.graph.edges import edge_sums, edge_terms
from support.deformations import textured
from support.grids import centred_grid, world_points


def test_atlases_on_one_path_share_the_exemplar_nearest_the_scan():
    costs = np.ones((5, 6))
    costs[0, 1] = costs[1, 2] = costs[3, 4] = 0
    costs[2, 5], costs[4, 5] = 0.3, 0.2
    assert find_clusters(costs) == [Cluster(4, (3, 4), 0.2), Cluster(2, (0, 1, 2), 0.3)]


def test_where_no_detour_is_shorter_every_atlas_is_its_own_exemplar():
    assert [cluster.members for cluster in find_clusters(np.zeros((3, 4)))] == [(0,), (1,), (2,)]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("seed", range(5))
def test_clusters_equal_those_from_trying_every_path(seed, order):
    costs = np.array(np.random.default_rng(seed).random((5, 6)) ** 2, order=order)
    paths = [(*path, 5) for length in range(1, 6) for path in itertools.permutations(range(5), length)]
    paths.sort(key=lambda path: sum(costs[edge] for edge in itertools.pairwise(path)))
    expected = {start: next(path[-2] for path in paths if path[0] == start) for start in range(5)}
    assert {member: cluster.exemplar for cluster in find_clusters(costs) for member in cluster.members} == expected


def test_costs_weigh_both_terms_whatever_their_units_and_a_missing_edge_costs_most():
    difference, energy = np.array([100, 300, 100, 300, np.nan]), np.array([0.5, 0.5, 0.6, 0.6, np.nan])
    assert np.allclose(edge_costs(difference, energy, intensity_weight=0.8), [0, 0.8, 0.2, 1, 1])


def test_harmonic_energy_of_a_uniform_stretch_is_its_frobenius_norm(grid_kind, fastest):
    grid = centred_grid(grid_kind)
    stretch = Transform(displacement=DisplacementField(np.moveaxis(world_points(grid) * [0.03, 0.04, 0], -1, 0), grid))
    image, labels = textured(grid), LabelMap(np.ones(grid.shape, np.uint16), grid)
    sums = edge_sums(image, image, labels, stretch, code_count=2, backend=fastest)
    assert edge_terms(sums)[1] == pytest.approx(0.05, rel=1e-3)


def test_the_difference_ignores_calibration_and_is_kept_by_structure(fastest):
    grid = centred_grid("ras")
    fixed, labels = textured(grid), np.ones(grid.shape, np.uint16)
    labels[:2, :2, :2] = 2
    fixed.voxels[labels == 2] = 0.45
    moving = Scan(0.6 * (fixed.voxels + 0.1 * (labels == 2)), grid)
    sums = edge_sums(fixed, moving, LabelMap(labels, grid), Transform(), code_count=4, backend=fastest)
    assert edge_terms(sums, [1])[0] < 1e-4
    assert edge_terms(sums, [2])[0] == pytest.approx(0.1**2, rel=0.2)
    assert np.isnan(edge_terms(sums, [3])).all()
