import shutil

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.atlases.check import check_library
from MultiAtlasSegLib.core.errors import SettingsError
from MultiAtlasSegLib.methods.registry import STAGES
from support.scoring import dice_by_id

LACKING = ["01", "02", "03"]
QUICK = Settings.recipe("fast")


@pytest.fixture(scope="module")
def structure(phantom):
    return AtlasLibrary(phantom.library).table.find("Left Putamen").id


def changed_library(phantom, folder, change, column=None, extra=None):
    """Copy the library, let `change(image, labels)` edit three atlases in place, and add a column or a row."""
    shutil.copytree(phantom.library, folder)
    for name in LACKING:
        files = [folder / part / f"{name}.nii.gz" for part in ("images", "labels")]
        affine = nibabel.load(files[0]).affine
        arrays = [np.asarray(nibabel.load(file).dataobj).copy() for file in files]
        arrays[1] = arrays[1].astype(np.int16)
        change(*arrays)
        for file, array in zip(files, arrays, strict=True):
            nibabel.save(nibabel.Nifti1Image(array, affine), file)
    if column:
        names = {label.id: label.name for label in AtlasLibrary(phantom.library).table} | (extra or {})
        rows = [f"{number}\t{name}\t{column[1].get(number, '')}\n" for number, name in names.items()]
        (folder / "labels.tsv").write_text(f"index\tname\t{column[0]}\n" + "".join(rows))
    return folder


def erasing(structure):
    return lambda image, labels: np.putmask(labels, labels == structure, 0)


@pytest.fixture(scope="module")
def untraced(phantom, structure, tmp_path_factory):
    return changed_library(phantom, tmp_path_factory.mktemp("untraced") / "lib", erasing(structure))


@pytest.mark.parametrize("fusion", [method.name for method in STAGES["fusion"].methods])
def test_an_atlas_has_no_vote_on_what_it_left_untraced(phantom, structure, untraced, fusion):
    settings = QUICK.with_values({"fusion.method": fusion})
    result = segment(phantom.scan, untraced, settings=settings)
    tracers = segment(phantom.scan, untraced, settings=settings, exclude=LACKING)
    assert dice_by_id(result, phantom.truth)[structure] > dice_by_id(tracers, phantom.truth)[structure] - 0.02
    assert any("only in 04, 05. That is taken as untraced" in note for note in result.record["notes"])


def test_two_tracers_give_no_expected_dice(phantom, structure, untraced):
    rows = segment(phantom.scan, untraced, settings=QUICK).structures
    assert [row.label for row in rows if row.expected_dice is None] == [structure]


def test_a_selection_keeps_an_atlas_that_traced_each_structure(phantom, structure, untraced):
    scan = phantom.library / "images" / "01.nii.gz"
    result = segment(scan, untraced, settings=QUICK.with_values({"selection.count": 1}))
    assert dice_by_id(result, phantom.library / "labels" / "01.nii.gz")[structure] > 0.6


def test_a_structure_that_the_image_lacks_too_is_absent(phantom, structure, tmp_path):
    def resect(image, labels):
        image[labels == structure] = np.percentile(image[labels > 0], 1)
        labels[labels == structure] = 0

    folder = changed_library(phantom, tmp_path / "lib", resect)
    assert not AtlasLibrary(folder).tracing().untraced
    assert any("only in 04, 05. That is taken as absent" in found.text for found in check_library(folder).findings)


def test_the_user_overrules_the_evidence(phantom, structure, tmp_path):
    folder = changed_library(phantom, tmp_path / "lib", erasing(structure), ("when_missing", {structure: "absent"}))
    settings = QUICK.with_values({"fusion.method": "majority"})
    assert dice_by_id(segment(phantom.scan, folder, settings=settings), phantom.truth)[structure] < 0.2


def test_an_ignored_id_has_no_vote_and_is_no_structure(phantom, tmp_path):
    def cover_the_back(image, labels):
        labels[:, : labels.shape[1] // 2] = 999

    folder = changed_library(phantom, tmp_path / "lib", cover_the_back, ("ignore", {999: "yes"}), {999: "Not traced"})
    result = segment(phantom.scan, folder, settings=QUICK)
    tracers = segment(phantom.scan, folder, settings=QUICK, exclude=LACKING)
    assert 999 not in result.labels.voxels and 999 not in result.table
    found, wanted = (np.mean(list(dice_by_id(each, phantom.truth).values())) for each in (result, tracers))
    assert found > wanted - 0.02
    least = [[row.library_min_mm3 for row in each.structures] for each in (result, tracers)]
    assert least[0] == least[1]  # a fragment is no measure of a structure
    with pytest.raises(SettingsError, match="marks it as ignore"):
        segment(phantom.scan, folder, structures=[999])
