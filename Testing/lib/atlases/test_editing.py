import errno
import gzip
import shutil

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.atlases.editing import add_atlas, create_library, remove_atlas
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import InputError, OutputError, SettingsError
from MultiAtlasSegLib.core.labels import Label
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.label_tables import read_label_table
from support.dicom_files import PATIENT_NAME, write_series
from support.libraries import (
    AFFINE,
    NAMES,
    blocks,
    ids_on_grid,
    save,
    save_segmentation,
    shifted,
    snapshot,
    write_library,
)

IMAGE, LABELS = blocks(2)


@pytest.fixture
def folder(tmp_path):
    return write_library(tmp_path / "library")


@pytest.fixture
def image(tmp_path):
    return save(tmp_path / "c_T1w.nii.gz", IMAGE)


@pytest.fixture
def labels(tmp_path):
    return save(tmp_path / "drawn.nrrd", LABELS)


def test_a_library_is_created_filled_and_emptied_from_the_command_line(tmp_path, image, labels, capsys):
    folder, table = tmp_path / "new", tmp_path / "names.txt"
    table.write_text("4 Left-Lobe 1 2 3 0\n9 Right-Lobe 4 5 6 0\n2035 Core 7 8 9 0\n")
    assert main(["atlases", "create", str(folder), "--table", str(table)]) == 0
    assert main(["atlases", "add", str(folder), str(image), str(labels), "--second-channel", str(image)]) == 0
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "c"), LABELS)
    assert library.table.find("left lobe").color == (1, 2, 3)
    assert library.has_second_channel
    assert (folder / "images/c.nii.gz").read_bytes() == image.read_bytes()
    assert main(["atlases", "create", str(folder)]) == 2
    assert main(["atlases", "remove", str(folder), "c"]) == 0
    assert str(folder / "removed" / "c") in capsys.readouterr().out
    assert not list(folder.glob("*/c.*"))


def test_segments_take_the_librarys_ids_and_new_names_are_appended(folder, tmp_path, image):
    original = "index\tname\tcomment\n4\tLeft Lobe\tmine\n9\tRight Lobe\t\n2035\tCore\t\n7\tUnused\t\n"
    (folder / "labels.tsv").write_text(original)
    masks = {"RIGHT-LOBE": (1, LABELS == 9), "Left Lobe": (2, LABELS == 4), "Cyst": (7, LABELS == 2035)}
    added = add_atlas(folder, image, save_segmentation(tmp_path / "c.seg.nrrd", masks))
    assert [(label.id, label.name, label.color) for label in added.new_labels] == [(2036, "Cyst", (255, 0, 0))]
    assert np.array_equal(nibabel.load(folder / "labels/c.nii.gz").dataobj, np.where(LABELS == 2035, 2036, LABELS))
    assert {label.id: label.name for label in AtlasLibrary(folder).table} == {**NAMES, 2036: "Cyst"}
    assert "Unused" in (folder / "labels.tsv").read_text()
    assert (folder / "removed/labels.tsv").read_text() == original


def test_a_library_can_be_built_from_segmentations_alone(tmp_path, image):
    folder = create_library(tmp_path / "new")
    for name, (left, core) in {"x": (1, 2), "y": (2, 1)}.items():
        masks = {"Left Lobe": (left, LABELS == 4), "Core": (core, LABELS == 2035)}
        events = []
        segmentation = save_segmentation(tmp_path / "s.seg.nrrd", masks)
        add_atlas(folder, image, segmentation, atlas_id=name, progress=Progress(events.append))
    library = AtlasLibrary(folder)
    assert [(label.id, label.name) for label in library.table] == [(1, "Left Lobe"), (2, "Core")]
    assert np.array_equal(ids_on_grid(library, "y"), np.select([LABELS == 4, LABELS == 2035], [1, 2], 0))
    assert any("already atlas x" in event.text for event in events)


def test_a_two_file_image_is_converted_when_added_and_moved_whole_when_removed(folder, tmp_path, labels):
    nibabel.save(nibabel.Nifti1Pair(IMAGE, AFFINE), tmp_path / "c.hdr")
    add_atlas(folder, tmp_path / "c.hdr", labels)
    assert np.array_equal(nibabel.load(folder / "images/c.nii.gz").dataobj, IMAGE)
    (folder / "images/c.nii.gz").unlink()
    nibabel.save(nibabel.Nifti1Pair(IMAGE, AFFINE), folder / "images/c.hdr")
    assert np.array_equal(ids_on_grid(AtlasLibrary(remove_atlas(folder, "c")), "c"), LABELS)
    assert AtlasLibrary(folder).ids == ("a", "b")


def test_a_dicom_series_is_added_without_the_patients_name(folder, tmp_path, labels):
    write_series(tmp_path / "study", IMAGE, AFFINE, number=3)
    write_series(tmp_path / "study", 2 * IMAGE, AFFINE, number=4)
    assert main(["atlases", "add", str(folder), str(tmp_path / "study"), str(labels), "--series", "4"]) == 0
    assert np.array_equal(nibabel.load(folder / "images/study.nii.gz").dataobj, 2 * IMAGE)
    assert PATIENT_NAME.encode() not in gzip.decompress((folder / "images/study.nii.gz").read_bytes())


@pytest.mark.parametrize("atlas_id", ["a", "A", "../c", "", ".c", "c.nii", "NUL", "c:d"])
def test_a_taken_or_unusable_id_is_refused_and_changes_nothing(folder, image, labels, atlas_id):
    before = snapshot(folder)
    with pytest.raises(InputError, match="Give another"):
        add_atlas(folder, image, labels, atlas_id=atlas_id)
    assert snapshot(folder) == before


def test_unusable_labels_are_refused_and_change_nothing(folder, tmp_path, image):
    far = save(tmp_path / "far.nii", LABELS, shifted(AFFINE, (90, 0, 0)))
    named = save_segmentation(tmp_path / "c.seg.nrrd", {"Core": (1, LABELS == 2035)})
    (folder / "labels.tsv").unlink()
    before = snapshot(folder)
    for labels, cause in ((far, "does not overlap"), (named, "cannot be matched"), (tmp_path / "no.nii", "not exist")):
        with pytest.raises(InputError, match=cause):
            add_atlas(folder, image, labels, atlas_id="a", replace=True)
    assert snapshot(folder) == before


def test_a_stray_file_never_becomes_part_of_a_new_atlas(folder, image, labels):
    save(folder / "images2/c_T2w.nii.gz", blocks(0)[0])
    before = snapshot(folder)
    with pytest.raises(InputError, match=r"c_T2w\.nii\.gz"):
        add_atlas(folder, image, labels)
    assert snapshot(folder) == before


def test_a_fault_between_two_moves_puts_the_old_atlas_back(folder, image, labels, monkeypatch):
    before, move = snapshot(folder), shutil.move

    def failing(source, target):
        if target.suffix == ".nrrd":
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    monkeypatch.setattr(shutil, "move", failing)
    with pytest.raises(OutputError, match="disk is full"):
        add_atlas(folder, image, labels, atlas_id="a", replace=True)
    assert snapshot(folder) == before


def test_every_removed_or_replaced_version_of_the_labels_is_kept(folder, labels):
    first = add_atlas(folder, folder / "images/a.nii.gz", labels, atlas_id="a", replace=True).replaced
    second = remove_atlas(folder, "a")
    assert AtlasLibrary(folder).ids == ("b",)
    assert np.array_equal(ids_on_grid(AtlasLibrary(first), "a"), blocks(0)[1])
    assert np.array_equal(ids_on_grid(AtlasLibrary(second), "a"), LABELS)
    assert AtlasLibrary(second).table.by_id(2035).name == "Core"
    with pytest.raises(SettingsError, match="no atlas 'a'"):
        remove_atlas(folder, "a")


def test_adding_labels_of_only_some_structures_warns(folder, image, tmp_path):
    events, some = [], save(tmp_path / "some.nii.gz", LABELS * (LABELS != 9))
    add_atlas(folder, image, some, progress=Progress(events.append))
    (warning,) = [event.text for event in events if event.kind == "warning"]
    assert "lacks 1 of the 3 structures" in warning and "Right Lobe" in warning


def test_optional_columns_outlast_editing_and_only_ignore_changes_the_hash(folder, tmp_path, image):
    def hash_with(column, cell):
        (folder / "labels.tsv").write_text(f"index\tname\t{column}\n4\tLeft Lobe\t{cell}\n9\tRight Lobe\n2035\tCore\n")
        return AtlasLibrary(folder).content_hash

    plain = AtlasLibrary(folder).content_hash
    assert hash_with("groups", "Lobes") == hash_with("terminology", "T") == hash_with("ignore", "no") == plain
    assert hash_with("ignore", "yes") != plain
    rows = "4\tLeft Lobe\tLobes;Left\tno\tT~SCT^1^A\n9\tRight Lobe\n2035\tCore\t\tyes\n"
    (folder / "labels.tsv").write_text(f"index\tname\tgroups\tignore\tterminology\n{rows}")
    add_atlas(folder, image, save_segmentation(tmp_path / "c.seg.nrrd", {"Cyst": (7, LABELS == 2035)}))
    table = read_label_table(folder / "labels.tsv")
    assert table.by_id(4) == Label(4, "Left Lobe", groups=("Lobes", "Left"), terminology="T~SCT^1^A")
    assert table.by_id(2035).ignore and table.by_id(7).name == "Cyst"
