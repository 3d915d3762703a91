"""Symmetric diffeomorphic registration."""

import numpy as np
import pytest

from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import Transform
from MultiAtlasSegLib.imaging.pyramid import Pyramid
from MultiAtlasSegLib.methods.registration.symmetric import Channel, register_symmetric
from support.deformations import harmonic, inner_points, mean_distance, textured
from support.grids import centred_grid, world_points

GRID = centred_grid("ras", (36, 36, 36))
AFFINE = np.array([[1.05, 0.1, 0, 30], [-0.1, 0.95, 0, -12], [0, 0, 1, 5], [0, 0, 0, 1]])


def register(pairs, backend, start=None, iterations=(30, 20), progress=None):
    channels = [Channel(Pyramid(scan, backend), Pyramid(atlas, backend)) for scan, atlas in pairs]
    return register_symmetric(channels, start or Transform(), iterations=iterations, backend=backend, progress=progress)


def test_a_known_deformation_is_recovered_and_forward_and_inverse_compose_to_the_identity(grid_kind, fastest):
    def truth(points):
        return Transform(AFFINE)(harmonic(points))

    scan = textured(centred_grid(grid_kind, (36, 36, 36)), truth)
    atlas = textured(centred_grid("lps", (48, 48, 48), centre=AFFINE[:3, 3]))
    symmetric = register([(scan, atlas)], fastest, Transform(AFFINE))
    forward, inverse, points = symmetric.scan_to_atlas(), symmetric.atlas_to_scan(), inner_points()
    assert mean_distance(Transform(AFFINE)(points), truth(points)) > 2
    assert mean_distance(forward(points), truth(points)) < 0.35
    assert np.abs(inverse(forward(points)) - points).max() < 0.15
    assert np.abs(forward(inverse(truth(points))) - truth(points)).max() < 0.15
    assert forward.displacement.jacobian_determinant().min() > 0


def test_exchanging_the_images_gives_the_inverse(backend):
    one, other, points = textured(GRID, harmonic), textured(GRID), inner_points()
    there = register([(one, other)], backend, iterations=(15, 5))
    back = register([(other, one)], backend, iterations=(15, 5))
    assert mean_distance(there.scan_to_atlas()(points), points) > 1.5
    assert np.abs(there.scan_to_atlas()(points) - back.atlas_to_scan()(points)).max() < 1e-3


def test_the_second_channel_finds_a_structure_that_the_first_does_not_show(fastest):
    def ball(centre, radius_mm):
        return np.clip(radius_mm + 0.5 - np.linalg.norm(world_points(GRID) - centre, axis=-1), 0, 1)

    head, shift = 0.5 * ball(0, 16), np.array([3.0, 0, 0])
    first = Scan(head, GRID), Scan(head, GRID)
    second = Scan(head + 0.4 * ball(0, 5), GRID), Scan(head + 0.4 * ball(shift, 5), GRID)
    centre = np.zeros(3)
    assert np.linalg.norm(register([first], fastest).scan_to_atlas()(centre) - shift) > 2.5
    assert np.linalg.norm(register([first, second], fastest).scan_to_atlas()(centre) - shift) < 0.6


def test_no_iterations_leave_the_start(fastest):
    symmetric = register([(textured(GRID), textured(GRID))], fastest, Transform(AFFINE), iterations=(0,))
    assert np.allclose(symmetric.scan_to_atlas()(inner_points()), Transform(AFFINE)(inner_points()))


def test_it_stops_when_cancelled(fastest):
    progress = Progress()
    progress.cancel()
    with pytest.raises(Cancelled):
        register([(textured(GRID), textured(GRID))], fastest, progress=progress)
