"""Images under a deformation that the test knows."""

import numpy as np

from MultiAtlasSegLib.core.images import Scan
from support.grids import world_points


def texture(points, seed=0):
    """A smooth pattern from about 0.2 to 0.8, defined at every world point, with wavelengths of 9 to 25 mm."""
    random = np.random.default_rng(seed)
    directions = random.normal(size=(24, 3))
    directions *= 2 * np.pi / (np.linalg.norm(directions, axis=1) * random.uniform(9, 25, 24))[:, None]
    return np.clip(0.5 + np.sin(points @ directions.T + random.uniform(0, 7, 24)).sum(axis=-1) / 28, 0.02, 1)


def harmonic(points, amplitude_mm=2.0, wavelength_mm=60.0):
    """Move each point along each axis by a wave along the next."""
    return points + amplitude_mm * np.sin(2 * np.pi * np.roll(points, 1, axis=-1) / wavelength_mm + 0.5)


def textured(grid, grid_to_texture=lambda points: points):
    return Scan(texture(grid_to_texture(world_points(grid))), grid)


def inner_points(reach_mm=9.0):
    return np.random.default_rng(1).uniform(-reach_mm, reach_mm, (500, 3))


def mean_distance(first, second):
    return float(np.linalg.norm(first - second, axis=-1).mean())
