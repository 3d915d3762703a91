import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject


def centre(subject, name):
    return subject.labels.grid.to_world(np.argwhere(subject.labels.voxels == PHANTOM_TABLE.find(name).id).mean(axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_a_subject_is_a_whole_brain_sized_brain_with_its_parts_in_their_places(seed):
    subject = phantom_subject(seed, spacing_mm=4.0)
    brain = subject.brain_mask.voxels > 0
    assert set(np.unique(subject.labels.voxels)) == set(PHANTOM_TABLE.ids_by_code)
    assert 1.0e6 < brain.sum() * 4**3 < 1.8e6
    assert np.array_equal(subject.scan.voxels > 0, brain)
    assert brain.sum() == brain[1:-1, 1:-1, 1:-1].sum()
    assert centre(subject, "Left Putamen")[0] < centre(subject, "Right Putamen")[0] - 40
    assert (centre(subject, "Left Cerebellum")[1:] < centre(subject, "Left Thalamus")[1:] - 20).all()


def test_contrast_and_skull_leave_the_anatomy_where_it_is():
    t1, t2 = phantom_subject(1, spacing_mm=4.0), phantom_subject(1, spacing_mm=4.0, contrast="t2", skull=True)
    assert np.allclose(centre(t1, "Left Hippocampus"), centre(t2, "Left Hippocampus"))
    fluid_to_white = [
        s.scan.voxels[s.labels.voxels == 4].mean() / s.scan.voxels[s.labels.voxels == 2].mean() for s in (t1, t2)
    ]
    assert fluid_to_white[0] < 0.5 < 2 < fluid_to_white[1]


def test_the_written_phantom_is_a_library_and_one_more_subject(phantom):
    library, subject = AtlasLibrary(phantom.library), phantom_subject(0, spacing_mm=3.0)
    assert library.ids == ("01", "02", "03", "04", "05")
    assert library.table == PHANTOM_TABLE
    assert np.array_equal(nibabel.load(phantom.scan).dataobj, subject.scan.voxels)
    assert np.array_equal(nibabel.load(phantom.truth).dataobj, subject.labels.voxels)
    other = np.asarray(nibabel.load(phantom.library / "labels/01.nii.gz").dataobj)
    assert np.mean(other[subject.labels.voxels == 17] == 17) < 0.7
