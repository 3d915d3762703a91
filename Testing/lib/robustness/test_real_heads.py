"""Whole heads as they come from a scanner or from FreeSurfer run with no conversion."""

import tarfile

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.cli.main import main
from support.image_files import nibabel_voxels

pytestmark = pytest.mark.real

LEFT_WHITE_MATTER, RIGHT_WHITE_MATTER = 45, 44


def labels_of(scan, data, folder):
    atlases = ["--atlases", str(data / "miccai2012" / "atlases"), "--only", "1000"]
    assert main(["segment", str(scan), "-o", str(folder), *atlases, "--recipe", "fast", "--threads", "1"]) == 0
    labels = nibabel.load(folder / "labels.nii.gz")
    ids = np.asarray(labels.dataobj)
    left, right = (
        nibabel.affines.apply_affine(labels.affine, np.argwhere(ids == label).mean(axis=0))
        for label in (LEFT_WHITE_MATTER, RIGHT_WHITE_MATTER)
    )
    assert 40 < right[0] - left[0] < 70
    return labels


def test_an_mgz_head_is_labelled_inside_its_brain(tmp_path, data):
    scan = data / "heads" / "IBSR_01.mgz"
    labels = labels_of(scan, data, tmp_path)
    np.testing.assert_allclose(labels.affine, nibabel.load(scan).affine, atol=1e-4)
    found, brain = (
        np.asarray(nibabel.as_closest_canonical(image).dataobj).squeeze() > 0
        for image in (labels, nibabel.load(data / "heads" / "IBSR_01_brain.nii.gz"))
    )
    assert 2 * np.sum(found & brain) / (found.sum() + brain.sum()) > 0.9


def test_the_dicom_series_is_labelled_on_the_grid_that_simpleitk_gives_it(tmp_path, data):
    with tarfile.open(data / "dicom" / "t1-series.tar.xz") as archive:
        archive.extractall(tmp_path / "series", filter="data")
    labels_of(tmp_path / "series", data, tmp_path / "out")
    scan = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "series" / "dicoms")))
    labels = sitk.ReadImage(str(tmp_path / "out" / "labels.nii.gz"))
    assert labels.GetSize() == scan.GetSize()
    for corner in ((0, 0, 0), scan.GetSize()):
        np.testing.assert_allclose(
            labels.TransformIndexToPhysicalPoint(corner), scan.TransformIndexToPhysicalPoint(corner), atol=1e-3
        )
    ids = nibabel_voxels(tmp_path / "out" / "labels.nii.gz")
    assert 1.0e6 < np.count_nonzero(ids) * np.prod(scan.GetSpacing()) < 1.8e6
    voxels = sitk.GetArrayFromImage(scan).T
    assert np.median(voxels[ids == LEFT_WHITE_MATTER]) > 1.1 * np.median(voxels[ids >= 100])  # the cortex is darker


def test_a_good_scan_of_weak_contrast_does_not_fail(tmp_path, data):
    atlases = ["--atlases", str(data / "miccai2012" / "atlases"), "--only", "1000", "1007", "1010"]
    scan = data / "contrasts" / "a_PD.nii.gz"
    assert main(["segment", str(scan), "-o", str(tmp_path), *atlases, "--recipe", "fast", "--threads", "1"]) == 0
