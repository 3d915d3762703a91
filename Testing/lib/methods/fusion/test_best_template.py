"""Choosing an atlas for each structure, and making one label map of the choices."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.methods.fusion.best_template import (
    Template,
    best_templates,
    fuse_templates,
    normalized_mutual_information,
)
from support.grids import centred_grid

GRID = centred_grid("ras", (8, 12, 12))
SCAN = Scan(np.random.default_rng(0).random(GRID.shape), GRID)


def atlas(planes, like_scan=()):
    """An atlas with one code in each plane, whose image is noise but in the planes `like_scan`."""
    image = np.random.default_rng([int(code) for code in planes]).random(GRID.shape)
    image[list(like_scan)] = 1 - SCAN.voxels[list(like_scan)]
    labels = np.broadcast_to(np.array(list(planes), np.uint16)[:, None, None], GRID.shape).copy()
    return WarpedAtlas(planes, Scan(image, GRID), LabelMap(labels, GRID), Transform())


def fused(rows, choices, backend):
    templates = [Template(code, place, 1.0, make_box((0, 0, 0), GRID.shape)) for code, place in choices.items()]
    return fuse_templates(SCAN, [atlas(row) for row in rows], templates, backend=backend)


def planes_of(codes):
    assert (codes == codes[:, :1, :1]).all()
    return "".join(map(str, codes[:, 0, 0]))


def test_nmi_has_its_closed_forms():
    four = np.array([0.0, 1, 2, 3])
    assert normalized_mutual_information(four, 7 - 2 * four, bins=4) == pytest.approx(1)
    assert normalized_mutual_information(four // 2, four % 2, bins=4) == pytest.approx(0)
    assert normalized_mutual_information(four, four // 2, bins=4) == pytest.approx(2 * 1 / (2 + 1))
    assert normalized_mutual_information(0 * four, 0 * four, bins=4) == 0


def test_each_structure_gets_the_atlas_that_matches_there_and_has_it(fastest):
    atlases = [atlas("00000000", range(8)), atlas("11100222", range(4, 8)), atlas("01110220", range(4))]
    templates = best_templates(SCAN, atlases, bins=8, backend=fastest)
    assert [(template.code, template.atlas) for template in templates] == [(1, 2), (2, 1)]
    assert [template.nmi for template in templates] == pytest.approx([1, 1], abs=0.01)
    assert [template.code for template in best_templates(SCAN, atlases, codes=[2, 3], backend=fastest)] == [2]


def test_the_region_is_the_union_so_structures_need_not_meet(fastest):
    atlases = [atlas("10000000", [0]), atlas("00000111", [5, 6, 7])]
    assert best_templates(SCAN, atlases, bins=8, backend=fastest)[0].atlas == 1


def test_a_lone_structure_is_exactly_its_chosen_atlass_and_shows_how_few_agree(backend):
    result = fused(["11100000", "00111000", "00111000"], {1: 0}, backend)
    assert planes_of(result.labels) == "11100000"
    assert result.confidence[:5, 0, 0] == pytest.approx([1 / 3, 1 / 3, 1, 1 / 3, 1 / 3])
    assert planes_of(result.runner_up) == "00111000"


@pytest.mark.parametrize("choices", [{1: 0, 2: 1}, {2: 1, 1: 0}])
def test_an_overlap_goes_to_the_structure_with_more_votes(choices, fastest):
    assert planes_of(fused(["11111222", "11122222", "11112222"], choices, fastest).labels) == "11112222"


@pytest.mark.parametrize("choices", [{1: 1, 2: 0}, {2: 0, 1: 1}])
def test_a_gap_between_structures_is_filled_by_the_vote(choices, fastest):
    assert planes_of(fused(["11111220", "01122222", "11112222"], choices, fastest).labels) == "01112220"
