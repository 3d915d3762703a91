import shutil

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.atlases.check import check_library
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.cli.main import main
from support.libraries import save


@pytest.fixture
def folder(phantom, tmp_path):
    return shutil.copytree(phantom.library, tmp_path / "library")


def change(path, edit):
    file = nibabel.load(path)
    save(path, edit(np.asarray(file.dataobj)), file.affine)


def found(folder, words):
    return [finding.atlases for finding in check_library(folder).findings if words in finding.text]


def test_a_sound_library_has_no_finding(phantom, capsys):
    assert main(["atlases", "check", str(phantom.library), "--threads", "1"]) == 0
    assert capsys.readouterr().out == "Usable atlases: 5. Structures: 15. Warnings: 0.\n"


def test_a_missing_structure_is_listed_and_does_not_stop_the_library(folder, capsys):
    change(folder / "labels/02.nii.gz", lambda ids: np.where(ids == 17, 2, ids))
    assert main(["atlases", "check", str(folder)]) == 0
    assert "Left Hippocampus (17) is missing from 1 of 5 atlases: not in 02" in capsys.readouterr().out


def test_swapped_sides_are_named_for_a_whole_atlas_and_for_one_pair(folder):
    change(
        folder / "labels/02.nii.gz",
        lambda ids: PHANTOM_TABLE.decode(PHANTOM_TABLE.mirror_codes()[PHANTOM_TABLE.encode(ids)]),
    )
    change(folder / "labels/04.nii.gz", lambda ids: np.where(np.isin(ids, (17, 53)), 70 - ids, ids))
    assert found(folder, "swapped in 7 of 7") == [("02",)]
    assert found(folder, "swapped in 1 of 7 pairs of structures (Left Hippocampus)") == [("04",)]
    assert len(check_library(folder).findings) == 2


def test_a_duplicate_is_found_whatever_its_format(folder):
    for name in ("images", "labels"):
        file = nibabel.load(folder / name / "03.nii.gz")
        save(folder / name / "copy.nrrd", np.asarray(file.dataobj), file.affine)
    assert [finding.atlases for finding in check_library(folder).findings] == [("03", "copy")]


def test_shifted_labels_and_another_subjects_labels_are_named(folder):
    change(folder / "labels/01.nii.gz", lambda ids: np.roll(ids, 2, axis=1))
    shutil.copy(folder / "labels/05.nii.gz", folder / "labels/03.nii.gz")
    assert found(folder, "do not fit") == [("01",), ("03",)]
    assert found(folder, "same labels") == [("03", "05")]


def test_one_atlas_with_a_skull_is_named(folder):
    head = phantom_subject(2, spacing_mm=3.0, skull=True).scan
    save(folder / "images/02.nii.gz", head.voxels, head.grid.index2world)
    assert found(folder, "more unlabelled tissue") == [("02",)]


def test_odd_volumes_unnamed_labels_and_a_partial_second_channel_are_listed(folder):
    change(folder / "labels/01.nii.gz", lambda ids: np.where(ids == 2, 10, np.where(ids == 16, 99, ids)))
    (folder / "images2").mkdir()
    shutil.copy(folder / "images/01.nii.gz", folder / "images2")
    assert found(folder, "median: Left Thalamus") == [("01",)]
    assert found(folder, "no name: 99") == [()]
    assert found(folder, "images2/ has no file") == [("02", "03", "04", "05")]


def test_every_broken_atlas_is_named_in_one_go(folder, capsys):
    (folder / "images/01.nii.gz").write_text("not an image")
    shutil.copy(folder / "images/04.nii.gz", folder / "labels")
    assert main(["atlases", "check", str(folder)]) == 2
    output = capsys.readouterr()
    assert "Usable atlases: 3." in output.out
    assert "01.nii.gz" in output.err
    assert "04.nii.gz looks like a scan" in output.err


@pytest.mark.real
def test_the_real_hippocampus_library_raises_no_false_alarm(data):
    check = check_library(data / "hippocampus/atlases")
    assert len(check.ids) == 100
    assert check.findings == ()
