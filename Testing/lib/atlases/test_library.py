import hashlib
import mmap
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.atlases import layout, stored
from MultiAtlasSegLib.atlases.library import AtlasLibrary
from MultiAtlasSegLib.core.errors import Cancelled, InputError, SettingsError
from MultiAtlasSegLib.core.progress import Progress
from support.dicom_files import write_series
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

IMAGE, LABELS = blocks(0)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    return write_library(tmp_path / "library")


def warnings_of(library):
    events = []
    library.prepare(progress=Progress(events.append))
    return [event.text for event in events if event.kind == "warning"]


def test_an_atlas_is_loaded_with_raw_intensities_and_dense_codes(folder):
    library = AtlasLibrary(folder)
    atlas = library.load("a")
    assert library.ids == ("a", "b")
    assert {label.id: label.name for label in library.table} == NAMES
    assert atlas.labels.voxels.dtype == np.uint16
    assert np.array_equal(atlas.labels.voxels, np.searchsorted([0, 4, 9, 2035], LABELS)[:, :20, :17])
    assert np.array_equal(atlas.image.voxels, IMAGE[:, :20, :17])
    assert np.allclose(atlas.image.grid.index2world, AFFINE)


def test_the_summary_gives_volumes_centres_and_boxes_in_the_world(folder):
    library = AtlasLibrary(folder)
    summary, core = library.summary("a"), library.table.code(2035)
    assert summary.volumes_mm3[core] == pytest.approx(4 * 6 * 7 * 12)
    assert np.allclose(summary.boxes_mm[core], [(-4, -14, 20), (2, -4, 38)])
    assert np.allclose(summary.centres_mm[core], (-1, -9, 29))


@pytest.mark.parametrize("seed", range(6))
def test_labels_on_other_axes_or_cropped_are_placed_by_world_position(folder, seed):
    random = np.random.default_rng(seed)
    affine = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(*random.uniform(-3, 3, 3))) @ AFFINE
    start = random.integers(0, 4, 3)
    cropped = nibabel.Nifti1Image(LABELS[start[0] :, start[1] : 19, start[2] :], shifted(affine, start))
    turned = cropped.as_reoriented(np.column_stack([random.permutation(3), random.choice([-1, 1], 3)]))
    save(folder / "images/a.nii.gz", IMAGE, affine)
    save(folder / "labels/a.nii.gz", np.asarray(turned.dataobj), turned.affine.round(4))
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "a", affine=affine), LABELS)
    assert library.load("a").image.voxels.flags.c_contiguous
    assert library.load("a").image.grid.canonical_axes() == ((0, 1, 2), (False, False, False))


def test_wide_zero_padding_is_cropped_away(folder):
    save(folder / "images/a.nii.gz", np.pad(IMAGE, 30), shifted(AFFINE, [-30] * 3))
    library = AtlasLibrary(folder)
    assert library.load("a").image.grid.shape == (14 + 8, 12 + 8, 10 + 8)
    assert np.array_equal(ids_on_grid(library, "a"), LABELS)


def test_float_labels_are_rounded_and_fractional_ones_refused(folder):
    save(folder / "labels/a.nii.gz", (LABELS - 1e-4 * (LABELS > 0)).astype(np.float32))
    assert np.array_equal(ids_on_grid(AtlasLibrary(folder), "a"), LABELS)
    save(folder / "labels/a.nii.gz", (LABELS / 2).astype(np.float32))
    with pytest.raises(InputError, match=r"a\.nii\.gz.*fractional"):
        AtlasLibrary(folder).prepare()


def test_huge_ids_are_kept_exactly_and_get_a_generic_name(folder):
    labels = np.where(LABELS == 9, 614454277, LABELS).astype(np.int32)
    save(folder / "labels/a.nii.gz", labels)
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "a"), labels)
    assert np.array_equal(ids_on_grid(library, "b"), blocks(1)[1])
    assert library.table.code_count == 5
    assert library.table.by_id(614454277).name == "Label 614454277"


@pytest.mark.parametrize("shift", [(100, 0, 0), (0, 0, 9)])
def test_labels_that_miss_their_image_are_refused(folder, shift):
    save(folder / "labels/b.nii.gz", LABELS, shifted(AFFINE, shift))
    with pytest.raises(InputError, match=r"labels.b\.nii\.gz does not overlap .*images.b\.nii\.gz"):
        AtlasLibrary(folder).prepare()


@pytest.mark.parametrize("scale", [np.int16(1), np.float32(0.37)])
def test_swapped_image_and_labels_are_refused(folder, scale):
    save(folder / "images/a.nii.gz", LABELS)
    save(folder / "labels/a.nii.gz", IMAGE * scale)
    with pytest.raises(InputError, match="swapped"):
        AtlasLibrary(folder).prepare()


@pytest.mark.parametrize(
    ("name", "voxels", "cause"),
    [
        ("labels", IMAGE, "looks like a scan"),
        ("images", LABELS, "same label map"),
        ("labels", LABELS * 0, "holds no label"),
    ],
)
def test_a_file_of_the_wrong_kind_is_refused(folder, name, voxels, cause):
    save(folder / name / "a.nii.gz", voxels)
    with pytest.raises(InputError, match=cause):
        AtlasLibrary(folder).prepare()


def test_a_warning_is_repeated_from_the_cache_with_the_current_file_names(folder, tmp_path):
    save(folder / "images/a.nii.gz", IMAGE[:, :, :11])
    assert "lie beyond" in warnings_of(AtlasLibrary(folder))[0]
    copy = shutil.copytree(folder, tmp_path / "copy")
    (warning,) = warnings_of(AtlasLibrary(copy))
    assert str(copy / "labels" / "a.nii.gz") in warning
    assert str(folder) not in warning


def test_a_constant_background_other_than_zero_raises_no_doubt(folder):
    save(folder / "images/a.nii.gz", (IMAGE / 300 - 0.5).astype(np.float32))
    assert warnings_of(AtlasLibrary(folder)) == []


def test_every_run_warns_of_an_atlas_with_swapped_sides_unless_it_is_excluded(folder):
    save(folder / "labels/a.nii.gz", np.where(np.isin(LABELS, (4, 9)), 13 - LABELS, LABELS))
    (warning,) = warnings_of(AtlasLibrary(folder))
    assert "atlas a has left and right swapped" in warning
    assert warnings_of(AtlasLibrary(folder).subset(exclude=["a"])) == []


def test_an_image_may_be_a_dicom_folder(folder):
    (folder / "images/a.nii.gz").unlink()
    write_series(folder / "images/a", IMAGE, AFFINE)
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "a"), LABELS)
    assert np.array_equal(library.load("a").image.voxels, IMAGE[:, :20, :17])


def segment_in_two_ways(folder):
    for name in "ab":
        (folder / "labels" / f"{name}.nii.gz").unlink()
    masks = {"left_lobe": (1, LABELS == 4), "Right Lobe": (2, LABELS == 9), "Core": (3, LABELS == 2035)}
    save_segmentation(folder / "labels/a.seg.nrrd", masks)
    crop = blocks(1)[1][2:, 3:, 1:]
    masks = {"Core": (1, crop == 2035), "Left Lobe": (1, crop == 4), "Right Lobe": (2, crop == 9)}
    save_segmentation(folder / "labels/b.seg.nrrd", masks, shifted(AFFINE, (2, 3, 1)), layered=True)


def test_segments_are_matched_to_the_table_by_name(folder):
    segment_in_two_ways(folder)
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "a"), LABELS)
    assert np.array_equal(ids_on_grid(library, "b"), blocks(1)[1])
    assert warnings_of(library) == []


def test_segments_are_matched_to_each_other_without_a_table(folder):
    segment_in_two_ways(folder)
    (folder / "labels.tsv").unlink()
    library = AtlasLibrary(folder)
    assert len(library.table) == 3
    for seed, name in enumerate("ab"):
        for label_id, structure in NAMES.items():
            assert np.array_equal(
                ids_on_grid(library, name) == library.table.find(structure).id, blocks(seed)[1] == label_id
            )


def test_a_segment_that_the_table_lacks_never_takes_another_structures_id(folder):
    (folder / "labels/a.nii.gz").unlink()
    save_segmentation(folder / "labels/a.seg.nrrd", {"Cyst": (4, LABELS == 2035), "Left Lobe": (1, LABELS == 4)})
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library, "a"), np.select([LABELS == 4, LABELS == 2035], [4, 2036], 0))
    assert "'Cyst'" in warnings_of(library)[0]
    (folder / "labels.tsv").unlink()
    with pytest.raises(InputError, match="cannot be matched"):
        AtlasLibrary(folder).prepare()


def test_a_name_that_the_table_gives_to_two_labels_is_refused(folder):
    write_library(folder, names={4: "Lobe", 9: "Lobe"})
    (folder / "labels/a.nii.gz").unlink()
    save_segmentation(folder / "labels/a.seg.nrrd", {"Lobe": (1, LABELS == 4)})
    with pytest.raises(InputError, match="several labels: 4, 9"):
        AtlasLibrary(folder).prepare()


@pytest.mark.parametrize(
    ("image", "labels", "atlas_id"),
    [
        ("a_T1w.nii.gz", "a_dseg.nii.gz", "a"),
        ("a_T1w.nii.gz", "a_labels.nrrd", "a"),
        ("a_T1w.nii.gz", "a_seg.mgz", "a"),
        ("sub-1_T1w.nii", "sub-1_desc-manual_dseg.nii", "sub-1"),
        ("é 脳.v2_T1.nii", "é 脳.v2_T1.nrrd", "é 脳.v2_T1"),
    ],
)
def test_files_are_paired_by_id_and_clutter_is_ignored(tmp_path, image, labels, atlas_id):
    save(tmp_path / "images" / image, IMAGE)
    save(tmp_path / "labels" / labels, LABELS)
    for subfolder in ("images", "labels"):
        (tmp_path / subfolder / "old").mkdir()
        for clutter in (".DS_Store", "._a.nii.gz", "Thumbs.db", "README.md", "a_T1w.json"):
            (tmp_path / subfolder / clutter).write_text("clutter")
    library = AtlasLibrary(tmp_path)
    assert library.ids == (atlas_id,)
    assert np.array_equal(ids_on_grid(library, atlas_id), LABELS)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("images/c.nii.gz", r"c\.nii\.gz has no labels"),
        ("labels/c.nii.gz", r"c\.nii\.gz has no image"),
        ("images/a.nrrd", "two files for one atlas"),
        ("images/a_T1w.nii", r"a_T1w\.nii has no labels"),
        ("labels/a_seg.nii", "two files for one atlas"),
    ],
)
def test_files_that_do_not_pair_are_refused(folder, extra, cause):
    save(folder / extra, LABELS)
    with pytest.raises(InputError, match=cause):
        AtlasLibrary(folder)


def test_a_missing_empty_or_overfull_library_is_refused(folder, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        AtlasLibrary(tmp_path / "nothing")
    with pytest.raises(InputError, match="holds no atlas"):
        AtlasLibrary(folder / "images")
    monkeypatch.setattr(layout, "MAX_ATLASES", 1)
    with pytest.raises(InputError, match="the limit is 1"):
        AtlasLibrary(folder)


def test_the_second_channel_and_the_initial_labels_come_on_the_images_grid(folder):
    (folder / "labels.tsv").write_text("index\tname\tinitial_index\n4\tL\t17\n9\tR\t53 54\n2035\tCore\tn/a\n")
    mirror = shifted(AFFINE, (19, 0, 0)) @ np.diag([-1, 1, 1, 1])
    save(folder / "images2/a_T2w.nii.gz", 2 * IMAGE[::-1], mirror)
    save(folder / "initial/a.mgz", np.select([LABELS == 4, LABELS == 9, LABELS > 0], [17, 54, 4], 0).astype(np.int32))
    library = AtlasLibrary(folder)
    assert not library.has_second_channel
    assert not library.has_initial_labels
    library = library.subset(only=["a"])
    assert library.has_second_channel
    assert library.has_initial_labels
    assert np.array_equal(library.load("a").second_channel.voxels, 2 * library.load("a").image.voxels)
    assert np.array_equal(ids_on_grid(library, "a", "initial_labels"), np.where(LABELS == 2035, 0, LABELS))
    assert len(library.files) == 7


def test_a_subset_keeps_the_codes_and_refuses_unknown_ids(folder):
    save(folder / "labels/a.nii.gz", np.where(LABELS == 4, 0, LABELS))
    library = AtlasLibrary(folder)
    subset = library.subset(exclude=["b"])
    assert subset.ids == ("a",)
    assert set(np.unique(subset.load("a").labels.voxels)) == {0, 2, 3}
    assert subset.summary("a").volumes_mm3[1] == 0
    with pytest.raises(SettingsError, match="no atlas 'b'"):
        subset.load("b")
    with pytest.raises(SettingsError, match=r"no atlas 'c'.*a, b"):
        library.subset(only=["c"])
    with pytest.raises(SettingsError, match="is left"):
        subset.subset(exclude=["a"])


def test_excluding_a_broken_atlas_lets_the_rest_run(folder):
    (folder / "images/b.nii.gz").write_text("not an image")
    library = AtlasLibrary(folder)
    assert np.array_equal(ids_on_grid(library.subset(exclude=["b"]), "a"), LABELS)
    with pytest.raises(InputError, match=r"b\.nii\.gz"):
        library.prepare()


def test_the_content_hash_follows_the_atlases_in_use_alone(folder, tmp_path):
    def hashes(place):
        return AtlasLibrary(place).content_hash, AtlasLibrary(place).subset(exclude=["b"]).content_hash

    whole, part = hashes(folder)
    assert hashes(shutil.copytree(folder, tmp_path / "copy")) == (whole, part)
    save(folder / "labels/b.nii.gz", LABELS)
    assert hashes(folder)[0] != whole
    assert hashes(folder)[1] == part
    write_library(folder, ids=(), names={**NAMES, 4: "Right Lobe", 9: "Left Lobe"})
    assert hashes(folder)[1] != part
    assert AtlasLibrary(folder).image_hash("a") == hashlib.sha256((folder / "images/a.nii.gz").read_bytes()).hexdigest()


def test_a_changed_file_is_read_again_even_with_the_same_size_and_time(folder):
    (folder / "labels/a.nii.gz").unlink()
    path = save(folder / "labels/a.nii", LABELS)
    assert np.array_equal(ids_on_grid(AtlasLibrary(folder), "a"), LABELS)
    before, changed = path.stat(), np.where(LABELS == 4, 9, LABELS)
    os.utime(save(path, changed), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert np.array_equal(ids_on_grid(AtlasLibrary(folder), "a"), changed)


def test_an_open_library_refuses_to_serve_a_file_that_has_changed(folder):
    library = AtlasLibrary(folder)
    library.prepare()
    os.utime(folder / "labels/b.nii.gz", (1, 1))
    library.load("b")
    os.utime(save(folder / "labels/a.nii.gz", blocks(2)[1]), (1, 1))
    with pytest.raises(InputError, match="changed while"):
        library.load("a")


def test_a_file_that_changes_while_it_is_read_is_not_cached_under_its_old_hash(folder):
    library, path = AtlasLibrary(folder), folder / "labels/a.nii.gz"
    library.image_hash("a")
    original = path.read_bytes()
    save(path, blocks(2)[1])
    with pytest.raises(InputError, match="changed while"):
        library.prepare()
    path.write_bytes(original)
    assert np.array_equal(ids_on_grid(AtlasLibrary(folder), "a"), LABELS)


def test_threads_decode_each_atlas_once_and_leave_the_library_untouched(folder, monkeypatch):
    decoded, decode, before = [], stored.decode_atlas, snapshot(folder)
    monkeypatch.setattr(stored, "decode_atlas", lambda files, *rest: decoded.append(files.id) or decode(files, *rest))
    library = AtlasLibrary(folder)
    with ThreadPoolExecutor(4) as pool:
        loaded = list(pool.map(lambda name: ids_on_grid(library, name), "aaaa"))
    AtlasLibrary(folder).load("b")
    assert all(np.array_equal(ids, LABELS) for ids in loaded)
    assert sorted(decoded) == ["a", "b"]
    assert snapshot(folder) == before


def test_an_unwritable_cache_gives_one_warning_and_the_same_atlases(folder, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(folder / "labels.tsv" / "cache"))
    library = AtlasLibrary(folder)
    (warning,) = warnings_of(library)
    assert "MULTIATLASSEG_CACHE" in warning
    assert np.array_equal(ids_on_grid(library, "a"), LABELS)


def test_preparing_can_be_cancelled(folder):
    progress = Progress(lambda event: progress.cancel())
    with pytest.raises(Cancelled):
        AtlasLibrary(folder).prepare(progress=progress)


@pytest.mark.real
def test_a_real_atlas_is_mapped_from_the_cache_with_the_voxels_that_nibabel_reads(data, tmp_path):
    for name in ("images", "labels"):
        (tmp_path / name).mkdir()
        shutil.copy(data / "miccai2012/atlases" / name / "1000.nii.gz", tmp_path / name)
    library = AtlasLibrary(tmp_path)
    atlas = library.load("1000")
    for name, voxels in (("images", atlas.image.voxels), ("labels", library.table.decode(atlas.labels.voxels))):
        file = nibabel.as_closest_canonical(nibabel.load(tmp_path / name / "1000.nii.gz"))
        start = np.rint(np.linalg.solve(file.affine, atlas.image.grid.index2world)[:3, 3]).astype(int)
        expected = np.asarray(file.dataobj)
        assert np.array_equal(voxels, expected[tuple(map(slice, start, start + voxels.shape))])
        assert np.count_nonzero(voxels) == np.count_nonzero(expected)
    assert isinstance(atlas.image.voxels.base.base.obj, mmap.mmap)
