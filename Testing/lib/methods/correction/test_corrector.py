"""The corrector, on balls whose fusion errs in a known way."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.atlas import WarpedAtlas
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.measures.soft_volumes import soft_volumes_mm3
from MultiAtlasSegLib.methods.correction.learned.boundary import Boundary
from MultiAtlasSegLib.methods.correction.learned.corrector import (
    corrected,
    draw_examples,
    gained_voxels,
    revised,
    train_corrector,
)
from MultiAtlasSegLib.methods.fusion.blocks import unanimous

GRID = Grid((48, 28, 28), np.eye(4))
TABLE = LabelTable([Label(1, "Left Ball"), Label(2, "Right Ball")])


def case(seed, *, error_voxels=0.9):
    """Return an image, its true codes, and a fusion that draws the balls too small."""
    random = np.random.default_rng(seed)
    truth, found = np.zeros((2, *GRID.shape), np.uint16)
    for code, x in ((1, 12), (2, 36)):
        centre = np.array([x, 14, 14]) + random.uniform(-1, 1, 3)
        outside = np.linalg.norm(np.indices(GRID.shape).T - centre, axis=-1).T - random.uniform(7, 9)
        truth[outside < 0], found[outside < -error_voxels] = code, code
    return 0.3 + 0.4 * (truth > 0) + random.normal(0, 0.05, GRID.shape), truth, unanimous(found)


def boundary_of(image, fused, scan_to_atlas=None):
    grid = Grid(image.shape, np.eye(4))
    transform = Transform() if scan_to_atlas is None else Transform(scan_to_atlas)
    atlas = WarpedAtlas("a", Scan(0.3 + 0.4 * (fused.labels > 0), grid), LabelMap(fused.labels, grid), transform)
    return Boundary(Scan(image, grid), [atlas], fused, TABLE, backend=Backend())


@pytest.fixture(scope="module")
def network():
    examples = [draw_examples(boundary_of(im, fused), truth, count=3000) for im, truth, fused in map(case, range(5))]
    return train_corrector([[own] for own in examples], code_count=TABLE.code_count, backend=Backend())[0]


def test_it_undoes_a_systematic_error_and_touches_nothing_else(network):
    image, truth, fused = case(10)
    boundary = boundary_of(image, fused)
    result = corrected(fused, boundary, network, backend=Backend())
    assert max(dice_by_label(fused.labels, truth).values()) < 0.86
    assert min(dice_by_label(result.labels, truth).values()) > 0.97
    assert np.isin(np.flatnonzero(result.labels != fused.labels), boundary.voxels).all()
    assert (result.confidence >= result.runner_up_share).all()
    assert np.allclose(result.confidence + result.runner_up_share, 1)


def test_threads_change_nothing(network):
    image, _, fused = case(11)
    one, three = (corrected(fused, boundary_of(image, fused), network, backend=Backend(threads=n)) for n in (1, 3))
    assert np.array_equal(one.confidence, three.confidence)


def test_a_fusion_without_a_boundary_is_left_as_it_is(network):
    fused = unanimous(np.zeros(GRID.shape, np.uint16))
    assert corrected(fused, boundary_of(case(0)[0], fused), network, backend=Backend()) is fused


def test_where_three_labels_meet_either_rival_can_win():
    labels = np.zeros((8, 8, 8), np.uint16)
    labels[:4, 4:], labels[4:, 4:] = 1, 2
    fused = unanimous(labels)
    boundary = boundary_of(np.ones(labels.shape), fused)
    at_corner = boundary.voxels == np.ravel_multi_index((3, 4, 4), labels.shape)
    assert sorted(boundary.rivals[at_corner]) == [0, 2]
    for code in (0, 2):
        log_odds = np.where(at_corner, np.where(boundary.rivals == code, 9, 1), -9).astype(np.float32)
        result = revised(fused, boundary, log_odds)
        assert (result.labels[3, 4, 4], result.runner_up[3, 4, 4]) == (code, 2 - code)


def test_a_sample_of_the_boundary_tells_the_change_of_volume():
    image, truth, fused = case(12)
    boundary = boundary_of(image, fused)
    examples = draw_examples(boundary, truth, count=len(boundary) // 2)
    whole, drawn = (np.where(rivals > 0, 9, -9).astype("f4") for rivals in (boundary.rivals, examples["pairs"][1]))
    after, before = (soft_volumes_mm3(each, GRID, 3) for each in (revised(fused, boundary, whole), fused))
    assert gained_voxels(examples, drawn, 3) == pytest.approx(after - before, rel=0.1)


def described(boundary):
    """Return sums over the voxels of a boundary, which do not depend on their order."""
    questions = boundary.questions(slice(None))
    return np.concatenate([questions.features.mean(axis=0), questions.kinds.mean(axis=0)])


@pytest.fixture
def unsampled(monkeypatch):
    """The local brightness is taken at every second voxel, and a reflection would pick the other ones."""
    monkeypatch.setattr("MultiAtlasSegLib.methods.fusion.residuals._GAIN_STEP_VOXELS", 1)


@pytest.mark.usefixtures("unsampled")
def test_a_structure_on_the_right_is_seen_as_its_mirror_image_on_the_left():
    image, _, fused = case(0)
    left = np.where(fused.labels == 1, fused.labels, 0)
    mirror = described(boundary_of(image[::-1], unanimous(2 * left[::-1])))
    assert mirror == pytest.approx(described(boundary_of(image, unanimous(left))), abs=1e-3)


@pytest.mark.usefixtures("unsampled")
def test_a_turned_scan_is_seen_in_the_atlases_directions():
    image, _, fused = case(0)
    to_atlas = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    turned = boundary_of(np.rot90(image, axes=(1, 2)), unanimous(np.rot90(fused.labels, axes=(1, 2))), to_atlas)
    assert described(turned) == pytest.approx(described(boundary_of(image, fused)), abs=1e-3)
