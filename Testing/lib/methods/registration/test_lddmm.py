import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.core.atlas import Atlas
from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.methods.registration.lddmm.boxes import BoxOptions, hemispheres, register_boxes
from MultiAtlasSegLib.methods.registration.lddmm.descent import minimize
from MultiAtlasSegLib.methods.registration.lddmm.energy import AffineEnergy, FlowEnergy, Mismatch, Term
from MultiAtlasSegLib.methods.registration.lddmm.flow import Channel, register_lddmm
from support.grids import centred_grid, world_points

SHAPE = (36, 36, 36)
GRID = centred_grid("ras", SHAPE)
ONES = np.ones(SHAPE, np.float32)


def texture(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return 0.5 + (np.sin(x / 2.1 + y / 7) + np.sin(y / 2.3 - z / 6) + np.sin(z / 1.9 + x / 8)) / 7


def ball(grid, radius_mm, centre=(0, 0, 0), slope=1.5):
    return Scan(1 / (1 + np.exp(slope * (np.linalg.norm(world_points(grid) - centre, axis=-1) - radius_mm))), grid)


def bump(points):
    return np.exp(-(points**2).sum(axis=-1, keepdims=True) / 128) * [3.0, -2.0, 1.5]


def register(channels, backend, box=GRID, **options):
    return register_lddmm(channels, box, np.eye(4), backend=backend, **{"iterations": (15, 15, 10), **options})


@pytest.fixture(scope="module")
def swelling(fastest):
    """A ball that grows to eight times its volume, and moves."""
    return register([Channel(ball(GRID, 5), ball(GRID, 10, (2, 0, 0)), 10 * ONES)], fastest)


def two_channel_mismatch(rng, backend):
    control, grid = centred_grid("oblique", (8, 9, 7), 2.0), centred_grid("lps", (30, 30, 30))
    terms = [
        Term(np.vstack([rng.uniform(0, 6, (3, 3000)), rng.random((2, 3000))]), moving)
        for moving in (Scan(texture(world_points(grid)), grid), ball(grid, 5))
    ]
    affine = np.eye(4) + np.vstack([rng.normal(0, 0.05, (3, 4)), np.zeros(4)])
    return Mismatch(terms, control, affine, backend)


def assert_gradient_matches_differences(energy, point, rng, step):
    gradient = energy(point)[1]
    for _ in range(4):
        direction = rng.normal(size=point.shape) + gradient / gradient.std()
        ahead, behind = (energy((point + sign * step * direction).astype(np.float32))[0] for sign in (1, -1))
        assert (ahead - behind) / (2 * step) == pytest.approx((gradient * direction).sum(), rel=0.005)
    for index in np.argsort(-np.abs(gradient).ravel())[[0, 3, 7]]:
        nudge = np.zeros_like(point)
        nudge.flat[index] = 5 * step
        difference = (energy(point + nudge)[0] - energy(point - nudge)[0]) / (10 * step)
        assert difference == pytest.approx(gradient.flat[index], rel=0.02)


@pytest.mark.parametrize("norm_weight", [0.0, 0.3])
def test_the_energys_gradient_matches_finite_differences(backend, norm_weight):
    rng = np.random.default_rng(0)
    data = two_channel_mismatch(rng, backend)
    held = ndimage.gaussian_filter(rng.normal(0, 4, (3, 3, *data.control.shape)), (0, 0, 1, 1, 1)).astype(np.float32)
    energy = FlowEnergy(data, held, sigma_cells=1.0, norm_weight=norm_weight)
    assert_gradient_matches_differences(energy, rng.normal(0, 4, held.shape).astype(np.float32), rng, 0.01)


def test_the_affine_energys_gradient_matches_finite_differences(backend):
    rng = np.random.default_rng(1)
    energy = AffineEnergy(two_channel_mismatch(rng, backend), strain_weight=100.0)
    assert_gradient_matches_differences(energy, rng.normal(0, 0.1, (3, 4)).astype(np.float32), rng, 0.001)


def test_the_energy_falls_at_every_iteration(swelling):
    assert len(swelling.energies) == 3
    for values in swelling.energies:
        assert len(values) > 3
        assert (np.diff(values) < 0).all()
    assert swelling.energies[0][-1] < 0.2 * swelling.energies[0][0]


def test_a_large_deformation_has_no_fold_and_inverts(swelling, fastest):
    transform = swelling.fixed_to_moving(fastest)
    surface = 5 * np.vstack([np.eye(3), -np.eye(3)])
    np.testing.assert_allclose(np.linalg.norm(transform(surface) - (2, 0, 0), axis=1), 10, atol=0.4)
    assert transform.displacement.jacobian_determinant().min() > 0.05
    points = world_points(swelling.control).reshape(-1, 3)
    assert np.abs(swelling.origins(transform(points), fastest) - points).max() < 0.1


def test_the_velocity_changes_in_time_and_keeps_its_speed_as_on_a_geodesic(swelling):
    first, last = swelling.steps[0], swelling.steps[-1]
    assert np.linalg.norm(last - first) > 0.1 * np.linalg.norm(first)
    assert np.linalg.norm(last) == pytest.approx(np.linalg.norm(first), rel=0.25)


def test_a_known_deformation_is_recovered(grid_kind, fastest):
    grid, other = centred_grid(grid_kind, SHAPE), centred_grid("lps", (50, 50, 50))
    points = world_points(grid)
    fixed, moving = Scan(texture(points + bump(points)), grid), Scan(texture(world_points(other)), other)
    transform = register([Channel(fixed, moving, 100 * ONES)], fastest, grid).fixed_to_moving(fastest)
    inner = points[8:-8, 8:-8, 8:-8]
    assert np.linalg.norm(transform(inner) - inner - bump(inner), axis=-1).mean() < 0.2


def test_channels_that_disagree_pull_as_their_weights_say(fastest):
    def shift(right, left):
        pulls = ((right, 0.4), (left, -0.4))  # well within a soft edge, so the pulls add up linearly
        channels = [
            Channel(ball(GRID, 7, slope=0.6), ball(GRID, 7, (x, 0, 0), 0.6), weight * ONES) for weight, x in pulls
        ]
        return register(channels, fastest).fixed_to_moving(fastest)([[7.0, 0, 0], [-7.0, 0, 0]])[:, 0].mean()

    assert shift(20, 0) == pytest.approx(0.4, abs=0.05)
    assert shift(20, 20) == pytest.approx(0, abs=0.02)
    assert shift(10, 30) == pytest.approx(-0.2, abs=0.05)


def test_the_norm_holds_a_stiff_flow_back(fastest):
    flow = register([Channel(ball(GRID, 5), ball(GRID, 10), 10 * ONES)], fastest, stiffness=1000)
    assert 5 < flow.fixed_to_moving(fastest)([5.0, 0, 0])[0] < 7


def test_histogram_matching_keeps_a_darker_copy_in_place(fastest):
    fixed = ball(GRID, 8).with_voxels(0.2 + 0.7 * ball(GRID, 8).voxels)
    darker = fixed.with_voxels(fixed.voxels**2.5)
    flows = [register([Channel(fixed, darker, 10 * ONES, match)], fastest) for match in (True, False)]
    matched, plain = (abs(flow.fixed_to_moving(fastest)([8.0, 0, 0])[0] - 8) for flow in flows)
    assert matched < 0.3 < 0.6 < plain


def test_a_cancelled_registration_stops(fastest):
    progress = Progress()
    progress.cancel()
    with pytest.raises(Cancelled):
        register([Channel(ball(GRID, 5), ball(GRID, 7), ONES)], fastest, progress=progress)


def test_descent_finds_the_bottom_of_a_narrow_valley():
    slopes, bottom = np.array([1, 10, 100], np.float32), np.array([3, -2, 0.2], np.float32)

    def valley(point):
        return float((slopes * (point - bottom) ** 2).sum()), 2 * slopes * (point - bottom)

    found, _ = minimize(valley, np.zeros(3, np.float32), iterations=30, first_step=50, progress=Progress())
    np.testing.assert_allclose(found, bottom, atol=0.03)


def test_boxes_are_left_right_and_those_without_a_twin():
    names = ["Left Lobe", "Right Lobe", "Core", "Right Horn", "Left Horn"]
    table = LabelTable(Label(number, name) for number, name in enumerate(names, start=1))
    assert hemispheres([1, 2, 3, 4, 5], table) == [(1, 5), (2, 4), (3,)]
    assert hemispheres([2], table) == [(2,)]


WIDE = centred_grid("ras", (64, 32, 32))
CENTRES = np.array([[-14.0, 0, 0], [14, 0, 0]])


def two_balls(centres):
    left, right = (ball(WIDE, 6, centre).voxels for centre in centres)
    return Scan(0.3 + 0.2 * (left + right), WIDE), LabelMap(((left > 0.5) + 2 * (right > 0.5)).astype(np.uint16), WIDE)


def boxes(scan, initial, confidence, backend):
    image, labels = two_balls(CENTRES)
    return register_boxes(
        Atlas("a", image, labels, initial_labels=labels),
        scan,
        initial,
        np.eye(4),
        groups=[(1,), (2,)],
        confidence=confidence,
        options=BoxOptions((15, 12, 8), 4, 1.0, 5.0),
        backend=backend,
        progress=Progress(),
    )


def test_boxes_that_move_apart_blend_into_one_transform_each_way(fastest):
    moved = CENTRES + np.array([[0, 4, 0], [1, -4, 2]])
    flows = boxes(*two_balls(moved), {}, fastest)
    there, back = flows.atlas_to_scan(WIDE, fastest), flows.scan_to_atlas(WIDE, fastest)
    np.testing.assert_allclose(there(CENTRES), moved, atol=0.4)
    np.testing.assert_allclose(back(moved), CENTRES, atol=0.4)
    assert back.displacement.jacobian_determinant().min() > 0


def test_a_wrong_initial_structure_misleads_only_where_it_is_trusted(fastest):
    scan, wrong = two_balls(CENTRES)[0], two_balls(CENTRES + np.array([0, 3, 0]))[1]
    confidence = {1: Scan(np.zeros(WIDE.shape), WIDE), 2: Scan(np.ones(WIDE.shape), WIDE)}
    doubted, trusted = boxes(scan, wrong, confidence, fastest).atlas_to_scan(WIDE, fastest)(CENTRES)[:, 1]
    assert abs(doubted) < 0.3
    assert trusted > 2.3
