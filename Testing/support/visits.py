"""Visits of a phantom person: scanned anew, in another pose, and with structures that have changed by a known share."""

import functools

import numpy as np
from scipy import ndimage

from Benchmarks.known_changes import shrunk
from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.core.grid import Grid, affine_through
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.imaging.rigid import rotation_by
from MultiAtlasSegLib.io.tables import write_csv
from support.grids import world_points


@functools.cache
def _anatomy(person, shrinks, share):
    subject = phantom_subject(person, spacing_mm=2.0)
    if not shrinks:
        return subject.scan, subject.labels, 0.0
    scan, (lost,) = shrunk(subject.scan, [subject.labels.voxels == shrinks], share)
    return scan, subject.labels, lost


def true_change_percent(shrinks, share, person=0):
    lost = _anatomy(person, shrinks, share)[2]
    return -200 * lost / (2 - lost)


def visit(number, *, person=0, shrinks=0, share=0.0, scale=1.0, spacing_mm=3.0):
    """Return a scan, and its labels before any structure shrank. Pose, shading and noise depend on `number`."""
    anatomy, labels, _ = _anatomy(person, shrinks, share)
    random, centre = np.random.default_rng([person, number]), anatomy.grid.centre
    shape = np.ceil(np.array([190, 220, 190]) * scale / spacing_mm).astype(int)
    grid = Grid(shape, affine_through(np.eye(3) * spacing_mm, shape / 2, random.normal(0, 30, 3)))
    turn = rotation_by(random.normal(0, 0.06, 3)) / scale
    points = (world_points(grid) - grid.centre + random.normal(0, 2, 3)) @ turn.T
    places = np.moveaxis(anatomy.grid.to_index(points + centre), -1, 0)
    voxels = ndimage.map_coordinates(ndimage.gaussian_filter(anatomy.voxels, 0.5), places, order=3, prefilter=False)
    content = ndimage.map_coordinates(anatomy.voxels != 0, places, order=0)
    voxels = voxels * (1 + points @ random.normal(0, 1e-3, 3)) + random.normal(0, 0.01 * voxels.max(), shape)
    scan = Scan(np.maximum(voxels, 1e-3) * content * random.uniform(50, 200), grid)
    return scan, LabelMap(ndimage.map_coordinates(labels.voxels, places, order=0), grid)


def write_list(path, rows, columns=("scan", "subject", "session")):
    write_csv(path, columns, rows)
    return path
