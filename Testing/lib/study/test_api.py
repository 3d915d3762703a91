"""The package as a notebook uses it, and `compare` on a study."""

import shutil
import subprocess
import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import MultiAtlasSegLib as mas
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.io.writers import write_volume
from support.clusters import environment
from support.corrections import correct_nifti, voxels_of
from support.grids import centred_grid
from support.studies import ATLASES, QUICK, read_rows, write_scans

OPTIONS = {"settings": mas.Settings().with_values(QUICK | {"output.report": False}), "only": ATLASES, "threads": 1}
each_package = pytest.mark.parametrize("load", [nibabel.load, sitk.ReadImage], ids=["nibabel", "SimpleITK"])


@pytest.fixture(scope="module")
def result(phantom):
    return mas.segment(phantom.scan, phantom.library, mask=phantom.truth, measure={"T1": phantom.scan}, **OPTIONS)


@pytest.fixture(scope="module")
def study(phantom, tmp_path_factory):
    folder = write_scans(tmp_path_factory.mktemp("api"), ["a.1_T1w.nii.gz", "b.nii.gz", "c.nii.gz"])
    scans = [folder / "a.1_T1w.nii.gz", nibabel.load(folder / "b.nii.gz")]
    mas.batch(scans, phantom.library, folder / "out", **OPTIONS)
    return mas.batch({"007": sitk.ReadImage(folder / "b.nii.gz")}, phantom.library, folder / "out", **OPTIONS)


@each_package
def test_images_in_memory_give_what_their_files_give(phantom, result, load):
    scan, truth = load(phantom.scan), load(phantom.truth)
    same = mas.segment(scan, phantom.library, mask=truth, measure={"T1": scan}, **OPTIONS)
    np.testing.assert_array_equal(same.labels.voxels, result.labels.voxels)
    assert (same.structures, same.statistics) == (result.structures, result.statistics)
    assert mas.compare(same, truth) == mas.compare(result, phantom.truth)


@each_package
def test_an_image_keeps_its_place_on_the_way_in_and_out(grid_kind, load, tmp_path):
    grid = centred_grid(grid_kind)
    scan = Scan(np.random.default_rng(0).random(grid.shape), grid)
    write_volume(scan, tmp_path / "ours.nii")
    nibabel.save(scan.to_nibabel(), tmp_path / "nibabel.nii")
    sitk.WriteImage(scan.to_sitk(), tmp_path / "itk.nii")
    for given in (load(tmp_path / "ours.nii"), tmp_path / "nibabel.nii", tmp_path / "itk.nii"):
        read = mas.read_scan(given)
        assert read.grid.matches(grid) and np.array_equal(read.voxels, scan.voxels)


def test_a_nibabel_header_is_read_by_the_rules_for_files():
    voxels = np.arange(512, dtype=">i2").reshape(8, 8, 8, 1)
    in_microns = nibabel.Nifti1Image(voxels, np.diag([2000, 2000, 2000, 1]))
    in_microns.header.set_xyzt_units("micron")
    moved = nibabel.Nifti1Image(voxels, np.eye(4))
    moved.affine[:3, :3] *= 2
    for image in (in_microns, moved, nibabel.MGHImage(voxels[..., 0], np.diag([2, 2, 2, 1]))):
        assert mas.read_scan(image).grid.voxel_volume_mm3 == pytest.approx(8)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.ones((8, 8, 8)), "An array has no place"),
        (nibabel.Nifti1Image(np.ones((8, 8, 8, 2)), np.eye(4)), "4D"),
        (nibabel.Nifti1Image(np.ones((8, 8, 8)), None), "no affine"),
        (nibabel.Nifti1Image(np.ones((8, 8, 8), np.complex64), np.eye(4)), "complex"),
        (sitk.Image([8, 8], sitk.sitkUInt8), "2D"),
        (sitk.Image([8, 8, 8], sitk.sitkVectorFloat32), "vector"),
    ],
    ids=range(6),
)
def test_what_is_no_scan_is_refused(phantom, given, message):
    with pytest.raises(mas.InputError, match=message):
        mas.segment(given, phantom.library)


def test_a_result_shows_itself_and_its_tables_convert(result, monkeypatch):
    page = result._repr_html_()
    assert page.count("data:image/png") == 3 and f">{result.status}<" in page and "<style" not in page
    assert result.labels.to_nibabel().get_data_dtype() == result.labels.voxels.dtype
    volumes, totals = result.structures.to_dataframe(), result.totals.to_dataframe().set_index("name")
    assert totals.volume_mm3["labelled"] == pytest.approx(volumes.soft_volume_mm3.sum())
    assert list(result.statistics.to_dataframe()["count"]) == list(volumes.voxels)
    assert list(result.table.to_dataframe().id) == list(volumes.label)
    assert set(mas.compare(result, result).to_dataframe().dice) == {1}
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(mas.SettingsError, match="pip install pandas"):
        result.totals.to_dataframe()


def test_a_batch_takes_images_in_memory_and_resumes_on_them(study, phantom):
    table = study.to_dataframe().set_index("scan")
    assert list(table.index) == ["a.1_T1w", "b", "007"] and table.labelled.dtype == float
    assert table.labelled["b"] == table.labelled["007"] != table.labelled["a.1_T1w"]
    image = sitk.ReadImage(study.folder.parent / "b.nii.gz")
    assert mas.batch({"007": image}, phantom.library, study.folder, **OPTIONS).skipped == ("007",)
    assert list(mas.measure(study.folder).to_dataframe().scan) == list(table.index)
    assert "soft_volume_mm3" in mas.measure(study.folder / "b").to_dataframe()


def test_validate_returns_the_scores_that_it_writes(phantom, tmp_path):
    library = mas.AtlasLibrary(phantom.library).subset(only=ATLASES)
    scores = mas.validate(library, tmp_path, recipes=OPTIONS["settings"], threads=1).to_dataframe()
    written = read_rows(tmp_path / "scores.csv")
    assert list(scores.atlas) == [row["atlas"] for row in written]
    assert list(scores.dice) == pytest.approx([float(row["dice"]) for row in written], abs=1e-4)


def test_a_study_is_scored_against_references_paired_by_name(study, tmp_path, capsys):
    for reference, name in (("A.1_seg", "a.1_T1w"), ("b", "a.1_T1w"), ("nobody", "b")):
        shutil.copy(study.folder / name / "labels.nii.gz", tmp_path / f"{reference}.nii.gz")
    assert main(["compare", str(study.folder), str(tmp_path), "-o", str(tmp_path / "scores.csv")]) == 0
    said, rows = capsys.readouterr(), read_rows(tmp_path / "scores.csv")
    assert "without a reference are not scored: 007" in said.err and "nobody.nii.gz" in said.err
    assert {row["dice"] for row in rows if row["scan"] == "a.1_T1w"} == {"1.0000"}
    ours, theirs = (voxels_of(path) == 2 for path in (study.folder / "b/labels.nii.gz", tmp_path / "b.nii.gz"))
    dice = next(float(row["dice"]) for row in rows if (row["scan"], row["label"]) == ("b", "2"))
    assert dice == pytest.approx(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()), abs=1e-4)


def test_a_study_is_not_scored_against_nothing_or_with_unmeasured_labels(study, tmp_path):
    with pytest.raises(mas.InputError, match="is named after a scan"):
        mas.compare(study.folder, tmp_path)
    with pytest.raises(mas.InputError, match="must be a folder"):
        mas.compare(study.folder, study.folder / "b/labels.nii.gz")
    copy = shutil.copytree(study.folder, tmp_path / "copy")
    correct_nifti(copy / "b/labels.nii.gz", 2, 0, 9)
    with pytest.raises(mas.InputError, match="Run measure first"):
        mas.compare(copy, study.folder)
    mas.measure(copy)
    assert [(each.scan, each.label) for each in mas.compare(copy, study.folder) if each.dice < 1] == [("b", 2)]


def test_blas_keeps_to_one_thread_during_a_call_and_gets_its_own_back():
    code = """if True:
        import os, numpy, scipy.linalg, threadpoolctl, MultiAtlasSegLib
        def show(*_):
            counts = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
            print(counts, "OPENBLAS_NUM_THREADS" in os.environ)
        class Library:
            def __fspath__(self):
                show()
                raise KeyError
        threadpoolctl.threadpool_limits(2)
        try:
            MultiAtlasSegLib.segment("scan.nii", Library())
        except KeyError:
            show()
    """
    variables = {name: value for name, value in environment().items() if not name.endswith("_THREADS")}
    assert subprocess.check_output([sys.executable, "-c", code], env=variables, text=True) == "{1} True\n{2} False\n"
