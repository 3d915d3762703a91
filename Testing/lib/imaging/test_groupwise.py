import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib.core.grid import Grid, affine_through
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.fields import inverse_transform
from MultiAtlasSegLib.imaging.groupwise.mismatch import block_sums
from MultiAtlasSegLib.imaging.groupwise.registration import View, refine_group, register_group
from MultiAtlasSegLib.imaging.groupwise.space import midway
from MultiAtlasSegLib.imaging.rigid import rotation_by
from MultiAtlasSegLib.imaging.warping import resample_scan
from support.deformations import harmonic, inner_points, mean_distance, textured
from support.grids import AXES, world_points

SIDE = 40
GRID = Grid([SIDE] * 3, affine_through(np.eye(3), [SIDE / 2] * 3, np.zeros(3)))


def view(scan, known=None):
    return View(scan, scan.with_voxels(np.ones(scan.grid.shape) if known is None else known), Transform())


def registered(views, backend, grid=GRID, ball=None):
    views = register_group(views, grid, backend=backend, progress=Progress())
    regions = [(np.zeros(grid.shape, int) if ball is None else ball.astype(int), np.ones(grid.shape, np.float32))]
    views, factors = refine_group(views, grid, regions, 2, backend=backend, progress=Progress())
    return [each.mean_to_scan for each in views], factors


def across(first, second, points, backend):
    return second(inverse_transform(first, backend=backend)(points))


def test_known_deformation_is_found_on_any_grid(fastest, grid_kind):
    axes = np.asarray(AXES[grid_kind], float)[:3, :3]
    axes = axes / np.linalg.norm(axes, axis=0) * (1, 1, 1.6)
    grid = Grid((40, 40, 26), affine_through(axes, (20, 20, 13), np.zeros(3)))
    maps, _ = registered([view(textured(grid, harmonic)), view(textured(GRID))], fastest, grid)
    assert mean_distance(across(*maps, inner_points(), fastest), harmonic(inner_points())) < 0.2


def test_no_scan_is_the_reference(backend):
    scans = [view(textured(GRID, lambda points, mm=mm: harmonic(points, mm))) for mm in (0.0, 0.5, 2.0)]
    for order in ([0, 2], [0, 1, 2]):
        views = [scans[number] for number in order]
        forward, backward = registered(views, backend)[0], registered(views[::-1], backend)[0][::-1]
        places = [each(inner_points()) for each in forward]
        assert mean_distance(np.mean(places, axis=0), inner_points()) < 1e-3
        assert mean_distance(np.array(places), np.array([each(inner_points()) for each in backward])) < 1e-3
        assert mean_distance(places[0], places[-1]) > 1


def test_contrast_shading_and_sharpness_are_not_taken_for_motion(fastest):
    scan = textured(GRID)
    other = ndimage.gaussian_filter(scan.voxels, (0.7, 0, 0)) ** 1.3 * (
        1 + 0.15 * np.sin(world_points(GRID)[..., 1] / 12)
    )
    maps, _ = registered([view(scan), view(scan.with_voxels(other))], fastest)
    assert mean_distance(across(*maps, inner_points(), fastest), inner_points()) < 0.06


def test_unknown_voxels_do_not_pull(fastest):
    scan, known = textured(GRID), np.linalg.norm(world_points(GRID), axis=-1) > 9
    spoilt = scan.with_voxels(np.where(known, scan.voxels, textured(GRID, harmonic).voxels))
    hidden, shown = (registered([view(scan), view(spoilt, mask)], fastest)[0] for mask in (known, None))
    points = inner_points(4)
    assert mean_distance(across(*hidden, points, fastest), points) < 0.02
    assert mean_distance(across(*shown, points, fastest), points) > 0.1


@pytest.mark.parametrize("growth", [0.95, 1.25])
def test_a_ball_changes_by_its_known_share(fastest, growth):
    radius_mm = 7.0

    def to_first(points):  # the ball grows evenly, and all around it keeps its volume
        cubes = np.linalg.norm(points, axis=-1, keepdims=True) ** 3 + 1e-9
        before = np.where(cubes < growth * radius_mm**3, cubes / growth, cubes - (growth - 1) * radius_mm**3)
        return points * np.cbrt(before / cubes)

    def shown(to_first):
        depth_mm = radius_mm - np.linalg.norm(to_first(world_points(GRID)), axis=-1)
        scan = textured(GRID, to_first)
        return view(scan.with_voxels(scan.voxels + 0.1 * np.tanh(depth_mm)))

    ball = np.linalg.norm(world_points(GRID), axis=-1) < radius_mm * growth ** (1 / 6)
    maps, factors = registered([shown(lambda points: points), shown(to_first)], fastest, ball=ball)
    sizes = [textured(m.displacement.grid).with_voxels(m.displacement.jacobian_determinant()) for m in maps]
    first, second = (resample_scan(size, GRID, backend=fastest).voxels[ball].sum() for size in sizes)
    assert np.log(second * factors[1, 1] / (first * factors[0, 1])) == pytest.approx(np.log(growth), rel=0.15)


def test_midway_space_has_the_mean_size_and_turn():
    turn = np.array([0.0, 0.0, 0.3])
    to_second = affine_through(1.21 * rotation_by(turn), np.zeros(3), (50, 0, 0))
    second = Grid((40, 40, 20), affine_through(np.diag([1.0, 1, 2]), (20, 20, 10), (50, 0, 0)))
    grid, maps = midway([GRID, second], [np.eye(4), to_second])
    assert maps[1] == pytest.approx(to_second @ maps[0])
    assert maps[0][:3, :3] == pytest.approx(rotation_by(-turn / 2) / 1.1)
    assert grid.spacing_mm == pytest.approx(1)
    for scan, to_scan in zip([GRID, second], maps, strict=True):
        corners = grid.to_index(Transform(np.linalg.inv(to_scan))(scan.corners))
        assert (corners > -0.5).all() and (corners < np.array(grid.shape) - 0.5).all()


def test_blocks_at_the_far_edge_hold_what_is_left():
    assert block_sums(np.ones((3, 2, 5)), np.array([2, 1, 2])).tolist() == [[[4, 4, 2]] * 2, [[2, 2, 1]] * 2]
