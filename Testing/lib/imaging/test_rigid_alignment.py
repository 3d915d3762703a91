"""The rigid registration that leads into the common space."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.imaging.rigid import nearest_rigid, register_rigid, rotation_by

TURN = np.radians([9, -6, 11])
POSE = np.block([[Rotation.from_rotvec(TURN).as_matrix(), np.array([[40.0], [-25], [12]])], [np.eye(4)[3:]]])


def test_a_known_pose_is_recovered_across_contrasts(fastest):
    t1, t2 = phantom_subject(0, spacing_mm=5), phantom_subject(0, spacing_mm=4, contrast="t2").scan
    moving = Scan(t2.voxels, Grid(t2.grid.shape, POSE @ t2.grid.index2world))
    found = register_rigid(t1.scan, moving, backend=fastest).affine
    points = t1.scan.grid.to_world(np.argwhere(t1.brain_mask.voxels))
    assert np.linalg.norm(apply_matrix(found, points) - apply_matrix(POSE, points), axis=1).max() < 1  # mm
    assert found[:3, :3].T @ found[:3, :3] == pytest.approx(np.eye(3))


def test_a_rotation_vector_turns_as_scipys_does():
    assert rotation_by(TURN) == pytest.approx(POSE[:3, :3])
    assert rotation_by(np.zeros(3)) == pytest.approx(np.eye(3))


def test_the_nearest_rigid_map_drops_a_stretch_and_agrees_at_the_centre():
    affine, centre = POSE @ np.diag([1.2, 0.8, 1.1, 1]), np.array([5.0, -20, 30])
    rigid = nearest_rigid(affine, centre)
    assert rigid[:3, :3] == pytest.approx(POSE[:3, :3])
    assert apply_matrix(rigid, centre) == pytest.approx(apply_matrix(affine, centre))
