import json
import os
import shutil

import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, InputError, Settings, read_scan, segment
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.result import Result
from MultiAtlasSegLib.study.batch import run_batch
from MultiAtlasSegLib.study.inputs import RECEIPTS
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.results import list_results
from support.dicom_files import write_series
from support.studies import ATLASES, QUICK, read_rows, write_scans

SETTINGS = Settings().with_values(QUICK)
WITHOUT_REPORTS = SETTINGS.with_values({"output.report": False})


@pytest.fixture(scope="module")
def library(phantom):
    return AtlasLibrary(phantom.library).subset(only=ATLASES)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory, library):
    folder = tmp_path_factory.mktemp("study")
    write_scans(folder / "scans", ["a.nii.gz", "b.nii.gz"])
    run_batch([folder / "scans"], library, folder / "out", settings=WITHOUT_REPORTS, threads=1)
    return folder


@pytest.fixture
def redone(first_run, tmp_path, library):
    """Runs a copy of the finished study again, and returns the names of the scans that were not skipped."""
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)

    def run(library=library, settings=WITHOUT_REPORTS, **options):
        outcome = run_batch(
            [tmp_path / "scans"], library, tmp_path / "out", settings=settings, **{"threads": 1} | options
        )
        return sorted(outcome.statuses.keys() - set(outcome.skipped))

    return run


def test_a_batch_gives_what_segment_gives(first_run, library):
    result = segment(first_run / "scans/b.nii.gz", library, settings=SETTINGS, threads=1)
    assert np.array_equal(read_label_map(first_run / "out/b/labels.nii.gz").voxels, result.labels.voxels)
    combined = [row for row in read_rows(first_run / "out/volumes.csv") if row.pop("scan") == "b"]
    assert {row.pop("status") for row in combined} == {result.status}
    assert combined == read_rows(first_run / "out/b/volumes.csv")


def test_a_bad_scan_is_listed_with_its_cause_and_its_old_volumes_are_dropped(redone, tmp_path):
    (tmp_path / "scans/a.nii.gz").write_bytes(b"")
    assert redone() == ["a"]
    bad, good = list_results(tmp_path / "out")
    assert (bad.name, bad.status, bad.folder) == ("a", "refused", None) and "0 bytes" in bad.cause
    assert (good.scan, good.folder) == (tmp_path / "scans/b.nii.gz", tmp_path / "out/b")
    assert {row["scan"] for row in read_rows(tmp_path / "out/volumes.csv")} == {"b"}
    assert "0 bytes" in (tmp_path / "out/report.html").read_text("utf-8")


def test_moving_a_study_or_changing_threads_redoes_nothing(redone, tmp_path, first_run):
    assert redone(threads=2) == []
    for name in ("volumes.csv", "report.html"):
        assert (tmp_path / "out" / name).read_bytes() == (first_run / "out" / name).read_bytes()


def test_a_scan_changed_in_place_is_redone_even_with_its_size_and_date_kept(redone, tmp_path):
    scan, path = read_scan(tmp_path / "scans/a.nii.gz"), tmp_path / "scans/c.nii"
    write_volume(scan, path)
    assert redone() == ["c"]
    before = path.stat()
    write_volume(scan.with_voxels(scan.voxels[::-1]), path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    assert redone() == ["c"]


@pytest.mark.parametrize("change", ["settings", "atlases", "structures", "version"])
def test_whatever_can_change_a_result_redoes_it(redone, library, change, monkeypatch, tmp_path):
    (tmp_path / "scans/b.nii.gz").unlink()
    options = {
        "settings": {"settings": WITHOUT_REPORTS.with_values({"fusion.method": "weighted"})},
        "atlases": {"library": library.subset(exclude=["02"])},
        "structures": {"structures": ["Left Thalamus"]},
    }
    if change == "version":
        monkeypatch.setattr("MultiAtlasSegLib.study.batch.__version__", "99")
    assert redone(**options.get(change, {})) == ["a"]
    assert redone(**options.get(change, {})) == []


def test_a_template_changed_under_its_name_redoes_the_scan(redone, tmp_path):
    (tmp_path / "template").mkdir()
    shutil.copy(tmp_path / "scans/a.nii.gz", tmp_path / "template/brain.nii.gz")
    (tmp_path / "scans/b.nii.gz").replace(tmp_path / "other.nii.gz")
    settings = WITHOUT_REPORTS.with_values({"preparation.template": str(tmp_path / "template")})
    assert (redone(settings=settings), redone(settings=settings)) == (["a"], [])
    (tmp_path / "other.nii.gz").replace(tmp_path / "template/brain.nii.gz")
    assert redone(settings=settings) == ["a"]


def test_a_lost_output_or_a_damaged_receipt_redoes_the_scan(redone, tmp_path):
    (tmp_path / "out/a/confidence.nii.gz").unlink()
    (tmp_path / "out" / RECEIPTS / "b.json").write_text('{"key": ')
    assert redone() == ["a", "b"]
    assert (tmp_path / "out/a/confidence.nii.gz").exists()


def test_a_newer_receipt_is_refused(redone, tmp_path):
    (tmp_path / "out" / RECEIPTS / "b.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="format version 2"):
        redone()


def test_labels_corrected_in_place_are_never_lost(redone, tmp_path):
    (tmp_path / "out/a/labels.seg.nrrd").write_text("hours of work")
    assert redone() == ["a"]
    assert (tmp_path / "out/changed/a-1/labels.seg.nrrd").read_text() == "hours of work"


@pytest.mark.parametrize(("owner", "step", "expected"), [(Result, "write", ["a"]), (Receipt, "sign", [])])
def test_a_stop_just_before_or_after_writing_is_told_apart(redone, tmp_path, monkeypatch, owner, step, expected):
    def stop(*args, **kwargs):
        raise KeyboardInterrupt

    (tmp_path / "scans/b.nii.gz").replace(tmp_path / "scans/a.nii.gz")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, stop)
        redone()
    assert redone() == expected
    assert (tmp_path / "out/a/volumes.csv").read_bytes() == (tmp_path / "out/b/volumes.csv").read_bytes()


def test_a_kill_just_after_the_last_rename_leaves_nothing_behind(redone, tmp_path, monkeypatch):
    def killed(receipt):
        (tmp_path / "out/a/.multiatlasseg-staging/old").mkdir(parents=True)
        (tmp_path / "out/a/.multiatlasseg-lock").touch()
        raise KeyboardInterrupt

    (tmp_path / "scans/b.nii.gz").replace(tmp_path / "scans/a.nii.gz")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Receipt, "sign", killed)
        redone()
    assert redone() == []
    assert not list((tmp_path / "out/a").glob(".*"))


def test_a_batch_that_would_overwrite_an_input_is_refused_before_it_starts(first_run, library, tmp_path):
    scan = first_run / "scans/a.nii.gz"
    (tmp_path / "scans.csv").write_text(f"scan\n{scan}\n")
    (tmp_path / "a").mkdir()
    shutil.copy(scan, tmp_path / "a/corrected.nii.gz")
    for inputs in ([tmp_path / "scans.csv"], [scan, tmp_path / "a/corrected.nii.gz"]):
        with pytest.raises(InputError, match="would overwrite the input"):
            run_batch(inputs, library, tmp_path, settings=SETTINGS)
    assert not (tmp_path / RECEIPTS).exists()


def test_a_bids_dataset_gets_bids_derivatives(library, tmp_path):
    write_scans(tmp_path / "sub-01/ses-a/anat", ["sub-01_ses-a_run-1_T1w.nii.gz", "sub-01_ses-a_run-2_T1w.nii.gz"])
    (tmp_path / "dataset_description.json").write_text('{"Name": "raw"}')
    with pytest.raises(InputError, match="another BIDS dataset"):
        run_batch([tmp_path], library, tmp_path, settings=SETTINGS)
    output = tmp_path / "derivatives/multiatlasseg"
    run_batch([tmp_path], library, output, settings=SETTINGS, threads=1)
    endings = [
        "desc-confidence_probseg.json",
        "desc-confidence_probseg.nii.gz",
        "dseg.json",
        "dseg.nii.gz",
        "dseg.seg.nrrd",
        "dseg.tsv",
        "labels_automatic.nii.gz",
        "report.html",
        "review.jpg",
        "run.json",
        "totals.csv",
        "volumes.csv",
    ]
    expected = [f"sub-01_ses-a_run-{run}_{ending}" for run in (1, 2) for ending in endings]
    assert sorted(os.listdir(output / "sub-01/ses-a/anat")) == expected
    assert json.loads((output / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert (output / "dseg.tsv").read_text().startswith("index\tname\tcolor\n2\tLeft White Matter\t#")
    assert all((each.folder / each.names("run.json")).is_file() for each in list_results(output))
    assert len(run_batch([tmp_path], library, output, settings=SETTINGS).skipped) == 2


def test_no_output_holds_a_patients_name_or_id(first_run, library, tmp_path):
    scan = read_scan(first_run / "scans/a.nii.gz")
    voxels, patient = (scan.voxels / scan.voxels.max() * 1000).astype(np.int16), "Zyxwood_55512345"
    for number, visit in enumerate(["whole", "damaged"]):
        tags = {"PatientName": "Zyxwood^Ann", "PatientID": "55512345", "number": number + 1}
        slices = write_series(tmp_path / "in" / f"{patient}_{visit}", voxels, scan.grid.index2world, **tags)
    (slices[0].parent / f"0_{patient}.dcm").write_bytes(slices[0].read_bytes()[:140])
    outcome = run_batch([tmp_path / "in"], library, tmp_path / "out", settings=SETTINGS, threads=1)
    assert sorted(status == "refused" for status in outcome.statuses.values()) == [False, True]
    for path in (tmp_path / "out").rglob("*"):
        content = str(path).encode() + (path.read_bytes() if path.is_file() else b"")
        assert b"zyxwood" not in content.lower() and b"55512345" not in content, path
