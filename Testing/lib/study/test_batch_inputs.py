import os
from pathlib import Path

import numpy as np
import pytest

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.bids import derivative_name
from MultiAtlasSegLib.study.inputs import find_scans
from support.dicom_files import write_series


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("{}")
    return [folder / name for name in names]


def names_of(inputs, output=Path("out"), **options):
    return [scan.name for scan in find_scans(inputs, output, **options)]


def small_series(folder, **tags):
    return write_series(folder, np.ones((4, 4, 3), np.int16), np.eye(4), **tags)


def test_a_folder_is_searched_but_not_its_clutter_or_earlier_results(tmp_path):
    touch(tmp_path, "a.nii.gz", "B.MGZ", "c.hdr", "c.img", "deep/er/d.1.nrrd", "._a.nii.gz", "README", "a.seg.nrrd")
    touch(tmp_path, ".git/e.nii", "out/f.nii", "old/run.json", "old/labels.seg.nrrd", "old/labels.nii.gz")
    touch(tmp_path, "older/.multiatlasseg-batch/g.json", "older/changed/g-1/labels.nii.gz")
    assert names_of([tmp_path, tmp_path / "a.nii.gz"], tmp_path / "out") == ["B", "a", "c", "d.1"]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_linked_folders_are_followed_once(tmp_path):
    touch(tmp_path, "store/a.nii", "study/b.nii")
    (tmp_path / "study/linked").symlink_to(tmp_path / "store")
    (tmp_path / "study/loop").symlink_to(tmp_path / "study")
    assert names_of([tmp_path / "study"]) == ["b", "a"]


def test_a_list_starts_at_its_own_folder_and_keeps_a_missing_scan(tmp_path):
    touch(tmp_path, "scans/a.nii.gz", "more/b.nii")
    (tmp_path / "list.txt").write_text("scans/a.nii.gz\nscans/gone.nii.gz\nmore\n")
    sources = [
        scan.source.relative_to(tmp_path).as_posix() for scan in find_scans([tmp_path / "list.txt"], Path("out"))
    ]
    assert sources == ["scans/a.nii.gz", "scans/gone.nii.gz", "more/b.nii"]


def test_names_that_agree_are_told_apart_whatever_the_order(tmp_path):
    files = touch(tmp_path, "ann/mri/T1.mgz", "bob/mri/t1.mgz", "x.nii", "x.nrrd", "ann_T1.nii", "report.html.nii")
    names = names_of(files)
    assert names[1:4] == ["bob_t1", "x_nii", "x_nrrd"]
    assert len({name.lower() for name in names} - {"report.html"}) == len(files)
    assert names_of(files[::-1]) == names[::-1]


def test_no_name_leaves_the_output_folder(tmp_path):
    assert names_of(touch(tmp_path, "...nii")) == ["scan"]


def test_a_dicom_series_is_one_scan_and_keeps_its_folders_name_unless_that_is_the_patients(tmp_path):
    patient = {"PatientName": "Müller^Jo", "PatientID": "X-4711"}
    slices = small_series(tmp_path / "baseline", number=1, **patient)
    for number, folder in enumerate(["MULLER_JO", "x4711-t1", "Muller/T1", "other/T1"], start=2):
        small_series(tmp_path / folder, number=number, **patient)
    names = names_of([tmp_path])
    assert [name if "dicom-" not in name else "" for name in names] == ["", "", "baseline", "other_T1", ""]
    assert len(set(names)) == 5
    assert len(names_of(slices)) == 1


def test_bids_scans_are_found_in_sessions_and_runs_but_not_in_derivatives(tmp_path):
    touch(tmp_path, "dataset_description.json", "sub-01/anat/sub-01_T1w.nii.gz", "sub-01/anat/sub-01_T2w.nii.gz")
    touch(tmp_path, "sub-01/anat/sub-01_T1w.json", "sub-01/anat/sub-01_part-phase_T1w.nii.gz")
    touch(tmp_path / "sub-02/ses-a/anat", "sub-02_ses-a_run-1_T1w.nii", "sub-02_ses-a_run-2_T1w.nii")
    touch(tmp_path, "sub-02/ses-b/func/sub-02_ses-b_bold.nii", "derivatives/x/sub-01/anat/sub-01_T1w.nii.gz")
    events = []
    scans = find_scans([tmp_path], Path("out"), progress=Progress(events.append))
    assert [(scan.folder / scan.output_name("labels.nii.gz")).as_posix() for scan in scans] == [
        "sub-01/anat/sub-01_dseg.nii.gz",
        "sub-02/ses-a/anat/sub-02_ses-a_run-1_dseg.nii.gz",
        "sub-02/ses-a/anat/sub-02_ses-a_run-2_dseg.nii.gz",
    ]
    assert [event.text for event in events] == ["no T1w scan in sub-02/ses-b."]
    assert names_of([tmp_path / "sub-01"], bids_suffix="T2w") == ["sub-01"]
    with pytest.raises(InputError, match="--bids-suffix"):
        names_of([tmp_path], bids_suffix="FLAIR")
    with pytest.raises(InputError, match="Run it alone"):
        names_of([tmp_path, tmp_path / "sub-01/anat/sub-01_T2w.nii.gz"])


def test_a_bids_name_has_one_description():
    assert derivative_name("sub-1", "T2w", "corrected.nii.gz") == "sub-1_desc-preproc_T2w.nii.gz"
    assert derivative_name("sub-1_desc-mean", "T1w", "brain_mask.nii.gz") == "sub-1_desc-meanbrain_mask.nii.gz"


def test_nothing_to_do_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        names_of([tmp_path / "typo"])
    with pytest.raises(InputError, match="no scan was found"):
        names_of([tmp_path])
    with pytest.raises(InputError, match="cannot be the output folder"):
        names_of([tmp_path], tmp_path)
