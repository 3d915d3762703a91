"""DICOM SEG through whole runs: as an atlas's labels, a mask, a reference and an output."""

import shutil

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, compare, segment
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.io.label_maps import read_label_map
from support.corrections import correct_nifti
from support.dicom_files import PATIENT_ID, write_seg, write_series
from support.faults import contents
from support.image_files import nibabel_voxels

QUICK = {"settings": "fast", "only": ["01", "02"], "threads": 1}


def as_seg(label_file, table, path):
    """Write the segments in reverse, so that only their names tell which is which."""
    ids = nibabel_voxels(label_file)
    segments = {label.name: ids == label.id for label in list(table)[::-1]}
    return write_seg(path, segments, nibabel.load(label_file).affine)


@pytest.fixture(scope="module")
def plain(phantom):
    return segment(phantom.scan, phantom.library, **QUICK)


def test_atlases_labelled_in_dicom_give_the_same_labels(phantom, plain, tmp_path):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    for file in list((library / "labels").iterdir()):
        as_seg(file, plain.table, file.with_name(file.name.replace(".nii.gz", ".dcm")))
        file.unlink()
    np.testing.assert_array_equal(segment(phantom.scan, library, **QUICK).labels.voxels, plain.labels.voxels)
    (library / "labels.tsv").unlink()
    assert {label.name for label in AtlasLibrary(library).table} == {label.name for label in plain.table}


def test_a_reference_is_matched_by_its_names(phantom, plain, tmp_path):
    scores = compare(plain, as_seg(phantom.truth, plain.table, tmp_path / "truth.dcm"))
    assert {row.name: row.dice for row in scores} == {row.name: row.dice for row in compare(plain, phantom.truth)}


def test_a_mask_that_leaves_out_its_empty_slices_is_empty_there(phantom, tmp_path):
    inside = nibabel_voxels(phantom.scan) > 0
    inside[:, :, : inside.shape[2] // 3] = False
    mask = write_seg(tmp_path / "mask.dcm", {"Mask": inside}, nibabel.load(phantom.scan).affine)
    labelled = segment(phantom.scan, phantom.library, mask=mask, **QUICK).labels.voxels > 0
    assert not labelled[~inside].any()
    assert labelled[inside & (nibabel_voxels(phantom.truth) > 0)].mean() > 0.8


@pytest.mark.highdicom
def test_the_seg_is_written_when_asked_for_and_is_the_only_file_that_names_the_patient(phantom, tmp_path):
    write_series(tmp_path / "scan", nibabel_voxels(phantom.scan), nibabel.load(phantom.scan).affine)
    out = tmp_path / "out"
    segment(tmp_path / "scan", phantom.library, dicom_seg=True, **QUICK).write(out)
    assert [str(name) for name, content in contents(out).items() if PATIENT_ID.encode() in content] == [
        "labels.seg.dcm"
    ]
    assert {row.dice for row in compare(out / "labels.nii.gz", out / "labels.seg.dcm")} == {1}
    command = [
        "segment",
        str(tmp_path / "scan"),
        "--atlases",
        str(phantom.library),
        "-o",
        str(out),
        "--only",
        "01",
        "02",
    ]
    main([*command, "--recipe", "fast", "--threads", "1"])
    assert not (out / "labels.seg.dcm").exists()


@pytest.mark.highdicom
def test_a_batch_passes_over_segmentations_and_resumes_beside_its_own(phantom, plain, tmp_path):
    write_series(tmp_path / "in" / "t1", nibabel_voxels(phantom.scan), nibabel.load(phantom.scan).affine)
    as_seg(phantom.truth, plain.table, tmp_path / "in" / "traced.dcm")
    out = tmp_path / "in" / "t1" / "out"
    command = ["batch", str(tmp_path / "in"), "--atlases", str(phantom.library), "-o", str(out), "--dicom-seg"]
    command += ["--only", "01", "02", "--recipe", "fast", "--threads", "1"]
    assert main(command) == 0
    written = (out / "t1" / "labels.seg.dcm").read_bytes()
    assert np.unique(read_label_map(out / "t1" / "labels.seg.dcm").voxels).tolist() == [0, *(x.id for x in plain.table)]
    assert main(command) == 0
    assert (out / "t1" / "labels.seg.dcm").read_bytes() == written  # a new one would have new UIDs


@pytest.mark.highdicom
def test_a_seg_follows_a_correction_or_gives_up_its_name(phantom, tmp_path):
    write_series(tmp_path / "scan", nibabel_voxels(phantom.scan), nibabel.load(phantom.scan).affine)
    out = tmp_path / "out"
    segment(tmp_path / "scan", phantom.library, dicom_seg=True, **QUICK).write(out)
    correct_nifti(out / "labels.nii.gz", 2, 4, 50)
    assert main(["measure", str(out)]) == 0
    assert [path.name for path in out.glob("*.dcm")] == ["outdated_labels.seg.dcm"]
    assert main(["measure", str(out), "--scan", str(tmp_path / "scan")]) == 0
    assert {row.dice for row in compare(out, out / "labels.seg.dcm")} == {1}
    assert (
        str(tmp_path / "scan") not in (out / "run.json").read_text() and "../scan" not in (out / "run.json").read_text()
    )
