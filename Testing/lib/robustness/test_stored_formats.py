"""Files that earlier releases wrote. A sample is never changed: a new version of a format adds one."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, Settings, compare, segment
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.labels import GREY, Label
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table
from MultiAtlasSegLib.study.results import list_results
from support.libraries import snapshot
from support.releases import SAMPLES, recorded, runs
from support.releases.breaks import breaks
from support.studies import read_rows

RECEIPT = Path(".multiatlasseg-batch/a.json")


def test_settings_of_version_1_open():
    settings = Settings.load(SAMPLES / "settings-1.toml")
    keys = ("registration.method", "selection.method", "selection.count", "fusion.method")
    assert [settings.recipe_name, *(settings[key] for key in keys)] == ["fast", "demons", "ranked", 7, "staple"]


def test_a_segmentation_with_ids_in_tags_opens():
    labels, table = read_named_label_map(SAMPLES / "labels-1.seg.nrrd")
    assert labels.voxels.ravel().tolist() == [0, 17, 614454277, 0, 0, 17, 0, 0]
    np.testing.assert_array_equal(labels.grid.index2world, np.diag([1, 2, 3, 1]))
    assert list(table) == [Label(17, "Left Hippocampus", (230, 205, 45)), Label(614454277, "=Area 4", (0, 128, 255))]


def test_a_librarys_label_table_opens():
    assert list(read_label_table(SAMPLES / "labels-1.tsv")) == [
        Label(17, "Left Hippocampus", (230, 205, 45), GREY, (17, 5)),
        Label(614454277, "=Area 4", (0, 128, 255)),
    ]


def test_a_list_of_scans_opens(tmp_path):
    shutil.copy(SAMPLES / "scans-1.csv", tmp_path / "scans.csv")
    bad, good = list_results(tmp_path)
    assert (bad.name, bad.cause, bad.folder) == ("b", "It is empty, 0 bytes.", None)
    assert good.folder / good.names("corrected.nii.gz") == tmp_path / "sub-1/anat/sub-1_desc-preproc_T2w.nii.gz"


def test_each_recipes_settings_file_opens_with_every_value(release):
    then = recorded(release, "recipes")
    loaded = {name: Settings.load(f"settings/{name}.toml") for name in then}
    assert [settings.recipe_name for settings in loaded.values()] == list(then)
    assert breaks(then, {name: settings.values() for name, settings in loaded.items()}) == []


def test_a_library_opens_with_every_file_and_column(release):
    library = AtlasLibrary("library")
    assert (library.ids, AtlasLibrary("library/removed/04").ids) == (("01", "02", "03"), ("04",))
    assert library.has_second_channel and library.has_initial_labels
    rows = [line.split("\t") for line in Path("library/labels.tsv").read_text().splitlines()[1:]]
    tissues = {1: "csf", 2: "grey", 3: "white"}
    assert rows == [
        [str(each.id), each.name, "#" + bytes(each.rgb).hex(), tissues[each.tissue], str(*each.initial_ids)]
        for each in library.table
    ]
    atlas = library.load("02")
    parts = {"images": atlas.image, "images2": atlas.second_channel, "labels": atlas.labels}
    for folder, image in (parts | {"initial": atlas.initial_labels}).items():
        voxels = library.table.decode(image.voxels) if folder in ("labels", "initial") else image.voxels
        stored = nibabel.load(f"library/{folder}/02.nii.gz")
        found = _by_position(voxels, image.grid.index2world)
        assert found == _by_position(np.asarray(stored.dataobj), stored.affine), folder
    assert main(["atlases", "check", "library", "--threads", "1"]) == 0


def _by_position(voxels, index2world):
    indices = np.argwhere(voxels)
    places = map(tuple, np.rint(nibabel.affines.apply_affine(index2world, indices)))
    return dict(zip(places, voxels[tuple(indices.T)], strict=True))


def test_a_result_opens_and_gets_the_scores_that_it_got(release):
    labels, table = read_named_label_map("result/labels.seg.nrrd")
    np.testing.assert_array_equal(labels.voxels, nibabel.load("result/labels.nii.gz").dataobj)
    assert [(str(each.id), each.name) for each in table] == [
        (row["label"], row["name"]) for row in read_rows(Path("result/volumes.csv"))
    ]
    assert main(["compare", "result", "truth.nii.gz", "-o", "again.csv"]) == 0
    assert _row_breaks(read_rows(Path("scores.csv")), read_rows(Path("again.csv"))) == []


def _row_breaks(then, now):
    return breaks(dict(enumerate(then)), dict(enumerate(now)))


def test_the_same_run_is_no_worse_and_its_figures_mean_the_same(release):
    result = segment("scans/a.nii.gz", "library", threads=1, backend="numpy")
    result.write("result")  # over the release's own
    assert not Path("result/tissues.nii.gz").exists()
    then = np.mean([float(row["dice"]) for row in read_rows(Path("scores.csv"))])
    assert np.mean([score.dice for score in compare("result", "truth.nii.gz")]) > then - 0.02

    scan, labels, confidence = map(nibabel.load, ("scans/a.nii.gz", "result/labels.nii.gz", "result/confidence.nii.gz"))
    for image in (labels, confidence):
        assert image.shape == scan.shape and np.allclose(image.affine, scan.affine)
    ids, shares = np.asarray(labels.dataobj), confidence.get_fdata()
    assert shares.min() >= 0 and shares.max() == pytest.approx(1, abs=0.01)
    for row in read_rows(Path("result/volumes.csv")):
        inside = ids == int(row["label"])
        assert int(row["voxels"]) == inside.sum()
        assert float(row["volume_mm3"]) == pytest.approx(inside.sum() * np.prod(scan.header.get_zooms()))
        assert float(row["confidence"]) == pytest.approx(shares[inside].mean(), abs=0.005)
        assert row["flag"] in ("ok", "warn", "fail")


def test_a_half_finished_batch_is_finished_and_keeps_corrected_labels(release):
    assert Path("batch/a/run.json").exists() and not Path("batch/b").exists()
    shutil.copy("truth.nii.gz", "batch/a/labels.nii.gz")
    assert main(runs.BATCH.split()) == 0
    assert [row["scan"] for row in read_rows(Path("batch/scans.csv"))] == ["a", "b"]
    assert {row["scan"] for row in read_rows(Path("batch/volumes.csv"))} == {"a", "b"}
    assert Path("truth.nii.gz").read_bytes() in snapshot(Path("batch")).values()


def test_a_finished_scan_still_counts_and_sums_up(release):
    """Another version labels a scan again. So the receipt is given today's key, and is otherwise as it was stored."""
    assert main(runs.BATCH.replace("-o batch", "-o today").split()) == 0
    key = json.loads(("today" / RECEIPT).read_bytes())["key"]
    ("batch" / RECEIPT).write_text(json.dumps(json.loads(("batch" / RECEIPT).read_bytes()) | {"key": key}))
    before = snapshot(Path("batch/a"))
    assert main(runs.BATCH.split()) == 0
    assert before.items() <= snapshot(Path("batch/a")).items()
    summed = [row for row in read_rows(Path("batch/volumes.csv")) if row["scan"] == "a"]
    assert _row_breaks(read_rows(Path("batch/a/volumes.csv")), summed) == []
