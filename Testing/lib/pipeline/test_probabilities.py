import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import Settings, segment
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.io.label_maps import read_label_map


def asking(structures):
    return Settings.recipe("fast").with_values({"output.probabilities": structures})


def test_probabilities_add_up_to_the_soft_volumes_and_to_at_most_one(phantom):
    result = segment(phantom.scan, phantom.library, settings=asking("all"))
    total = 0
    for row in result.structures:
        image = result.probability(row.name)
        assert image.voxels.sum(dtype=float) * image.grid.voxel_volume_mm3 == pytest.approx(row.soft_volume_mm3, 1e-4)
        assert (result.labels.voxels[image.voxels > 0.9] == row.label).all()
        total = total + image.voxels
    assert 0.999 < total.max() < 1.001


def test_each_chosen_structure_gets_a_float_image_on_the_scans_grid(phantom, tmp_path):
    command = ["segment", str(phantom.scan), "--atlases", str(phantom.library), "-o", str(tmp_path), "--recipe", "fast"]
    assert main([*command, "--probabilities", "left hippocampus", "53"]) == 0
    files = sorted((tmp_path / "probabilities").iterdir())
    assert [file.name for file in files] == ["17_Left_Hippocampus.nii.gz", "53_Right_Hippocampus.nii.gz"]
    image, scan = nibabel.load(files[0]), nibabel.load(phantom.scan)
    assert image.get_data_dtype() == np.float32 and image.shape == scan.shape
    assert np.allclose(image.affine, scan.affine)
    assert ((image.get_fdata() > 0.1) & (image.get_fdata() < 0.9)).any()
    assert main(command) == 0
    assert not (tmp_path / "probabilities").exists()


def test_a_lesion_has_no_probability(phantom):
    truth = read_label_map(phantom.truth)
    lesion = truth.with_voxels(truth.voxels == 17)
    result = segment(phantom.scan, phantom.library, settings=asking("17"), lesion=lesion)
    assert not result.probability(17).voxels[lesion.voxels != 0].any()
    with pytest.raises(SettingsError, match="were not kept"):
        result.probability(53)


@pytest.mark.parametrize(("asked", "words"), [("Liver", "no structure 'Liver'"), ("53", "does not label")])
def test_probabilities_of_what_is_not_labelled_are_refused(phantom, asked, words):
    with pytest.raises(SettingsError, match=words):
        segment(phantom.scan, phantom.library, settings=asking(asked), structures=[17])
