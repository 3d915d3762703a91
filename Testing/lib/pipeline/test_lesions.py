import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from support.scoring import dice_by_id


@pytest.fixture(scope="module")
def patient(phantom):
    """The scan, its labels, and a ball that takes a bite out of the left putamen."""
    scan, truth = read_scan(phantom.scan), read_label_map(phantom.truth)
    centre = ndimage.center_of_mass(truth.voxels == AtlasLibrary(phantom.library).table.find("Left Putamen").id)
    offsets = np.moveaxis(np.indices(scan.grid.shape), 0, -1) - centre - (0, 4, 4)
    return scan, truth, np.linalg.norm(offsets, axis=-1) < 6


def filled(scan, ball, value):
    return scan.with_voxels(np.where(ball, value * scan.voxels.max(), scan.voxels))


@pytest.mark.parametrize("method", ["local-correlation", "symmetric", "demons"])
def test_what_a_lesion_holds_changes_no_label(phantom, patient, method):
    scan, truth, ball = patient
    settings = Settings.recipe("fast").with_values({"registration.method": method, "selection.count": 2})
    dark, bright = (
        segment(filled(scan, ball, value), phantom.library, settings=settings, lesion=truth.with_voxels(ball))
        for value in (0.05, 3)
    )
    assert np.array_equal(dark.labels.voxels, bright.labels.voxels)
    assert not dark.labels.voxels[ball].any()


@pytest.mark.parametrize("given_as", ["lesion", "mask"])
def test_structures_beside_a_lesion_are_labelled_as_without_it(phantom, patient, given_as):
    scan, truth, ball = patient
    given = truth.with_voxels(ball if given_as == "lesion" else (scan.voxels > 0) & ~ball)
    result = segment(filled(scan, ball, 0.05), phantom.library, settings="fast", **{given_as: given})
    clean = segment(scan, phantom.library, settings="fast")
    assert not result.labels.voxels[ball].any()
    clean.labels.voxels[ball] = 0
    found, wanted = (dice_by_id(each, truth.voxels * ~ball) for each in (result, clean))
    beside = [n for n in np.unique(truth.voxels[ndimage.binary_dilation(ball, iterations=2) & ~ball]) if n]
    assert np.mean([found[n] - wanted[n] for n in beside]) > -0.02


def test_the_lesion_is_shared_out_among_the_structures_that_it_would_have_covered(phantom, patient):
    scan, truth, ball = patient
    result = segment(filled(scan, ball, 0.05), phantom.library, settings="fast", lesion=truth.with_voxels(ball))
    voxel_mm3 = scan.grid.voxel_volume_mm3
    errors = [abs(row.lesion_mm3 - np.sum(truth.voxels[ball] == row.label) * voxel_mm3) for row in result.structures]
    assert sum(errors) < 0.25 * ball.sum() * voxel_mm3
