import tarfile

import numpy as np
import pydicom
import pytest

from MultiAtlasSegLib.core.errors import InputError, SettingsError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io import dicom_seg_writer
from MultiAtlasSegLib.io.dicom_seg_writer import dicom_source, write_dicom_seg
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.scans import read_scan
from support.dicom_files import PATIENT_ID, PATIENT_NAME, write_enhanced, write_mosaic, write_series
from support.grids import centred_grid
from support.image_files import Warnings, save, some_voxels

VOXELS = some_voxels((7, 9, 12))
AFFINE = centred_grid("oblique", VOXELS.shape, 2.0, centre=(30, -20, 45)).index2world
HIPPOCAMPUS = "Anatomy~SCT^123037004^Anatomical Structure~SCT^5366008^Hippocampus~SCT^7771000^Left~~^^~^^"
TABLE = LabelTable(
    [
        Label(17, "Hippocampe gauche, tête", (220, 216, 20), terminology=HIPPOCAMPUS),
        Label(70_000, "A back\\slash, and a name too long for DICOM's label " + "海馬" * 9, (0, 10, 255)),
    ]
)


def write_thresholds(source, path):
    """Label a scan by its intensities, so that each label can be checked against the pixel that it refers to."""
    scan = read_scan(source, progress=Warnings())
    thresholds = np.quantile(scan.voxels, [0.7, 0.9])
    labels = LabelMap(np.array([0, 17, 70_000], np.uint32)[np.digitize(scan.voxels, thresholds)], scan.grid)
    write_dicom_seg(labels, TABLE, path, source=dicom_source(source))
    return labels, thresholds


def assert_reads_back(path, labels):
    heard = Warnings()
    again, table = read_named_label_map(path, progress=heard)
    box = labels.grid.box_around(again.grid.corners)
    assert again.grid.matches(labels.grid.cropped(box))
    np.testing.assert_array_equal(again.voxels, labels.voxels[box])
    assert np.count_nonzero(again.voxels) == np.count_nonzero(labels.voxels)
    assert [(label.id, label.name, label.color) for label in table] == [(x.id, x.name, x.color) for x in TABLE]
    assert not heard.texts


def assert_highdicom_lays_it_on_its_slices(path, slices, thresholds):
    import highdicom

    slices = [pydicom.dcmread(file) for file in slices]
    numbers = highdicom.seg.segread(path).get_pixels_by_source_instance(
        [one.SOPInstanceUID for one in slices], combine_segments=True, assert_missing_frames_are_empty=True
    )
    np.testing.assert_array_equal(numbers, [np.digitize(one.pixel_array, thresholds) for one in slices])


@pytest.mark.highdicom
@pytest.mark.parametrize("direction", [1, -1])
def test_an_oblique_series_gets_its_labels_names_and_colours_back(tmp_path, direction):
    slices = write_series(tmp_path / "scan", VOXELS, AFFINE @ np.diag([1, 1, direction, 1]))
    labels, thresholds = write_thresholds(tmp_path / "scan", tmp_path / "a.dcm")
    assert_reads_back(tmp_path / "a.dcm", labels)
    assert_highdicom_lays_it_on_its_slices(tmp_path / "a.dcm", slices, thresholds)


@pytest.mark.highdicom
@pytest.mark.parametrize("kind", ["enhanced", "mosaic", "tilted", "uneven"])
def test_every_kind_of_series_is_referred_to_by_its_own_files(tmp_path, kind):
    folder = tmp_path / "scan"
    folder.mkdir()
    if kind == "enhanced":
        write_enhanced(folder / "a", {3.0: VOXELS}, AFFINE)
    elif kind == "mosaic":
        write_mosaic(folder / "a", VOXELS, AFFINE)
    elif kind == "tilted":
        write_series(folder, VOXELS, AFFINE @ (np.eye(4) + 0.3 * np.outer([0, 1, 0, 0], [0, 0, 1, 0])))
    else:
        write_series(folder, VOXELS, np.eye(4), ImagePositionPatient=lambda k: [0, 0, k + max(k - 5, 0) * 0.4])
    assert_reads_back(tmp_path / "a.dcm", write_thresholds(folder, tmp_path / "a.dcm")[0])
    written, sources = pydicom.dcmread(tmp_path / "a.dcm"), [pydicom.dcmread(file) for file in folder.iterdir()]
    referred = {element.value for element in written.iterall() if element.keyword == "ReferencedSOPInstanceUID"}
    assert referred == {one.SOPInstanceUID for one in sources}
    for frame in written.PerFrameFunctionalGroupsSequence if kind == "enhanced" else []:
        number = frame.DerivationImageSequence[0].SourceImageSequence[0].ReferencedFrameNumber
        groups = (frame, sources[0].PerFrameFunctionalGroupsSequence[number - 1])
        np.testing.assert_allclose(*(one.PlanePositionSequence[0].ImagePositionPatient for one in groups), atol=1e-4)


@pytest.mark.highdicom
def test_the_file_belongs_to_the_patients_study_and_carries_the_terminology(tmp_path):
    tags = {"SpecificCharacterSet": "ISO_IR 100", "ReferringPhysicianName": "Müller"}
    source = pydicom.dcmread(write_series(tmp_path / "scan", VOXELS, AFFINE, **tags)[0])
    write_thresholds(tmp_path / "scan", tmp_path / "a.dcm")
    written = pydicom.dcmread(tmp_path / "a.dcm")
    assert (written.PatientName, written.PatientID) == (PATIENT_NAME, PATIENT_ID)
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID", "ReferringPhysicianName"):
        assert written[keyword].value == source[keyword].value
    assert written.ReferencedSeriesSequence[0].SeriesInstanceUID == source.SeriesInstanceUID
    assert written.SeriesInstanceUID != source.SeriesInstanceUID
    (kind,) = written.SegmentSequence[0].SegmentedPropertyTypeCodeSequence
    assert (kind.CodeValue, kind.SegmentedPropertyTypeModifierCodeSequence[0].CodeValue) == ("5366008", "7771000")


@pytest.mark.highdicom
def test_an_empty_label_map_is_written_and_one_on_another_grid_is_refused(tmp_path):
    write_series(tmp_path / "scan", VOXELS, AFFINE)
    empty = LabelMap(np.zeros(VOXELS.shape, np.uint8), read_scan(tmp_path / "scan").grid)
    source = dicom_source(tmp_path / "scan")
    write_dicom_seg(empty, TABLE, tmp_path / "a.dcm", source=source)
    assert not read_named_label_map(tmp_path / "a.dcm")[0].voxels.any()
    with pytest.raises(InputError, match="do not lie on the grid"):
        write_dicom_seg(empty.cropped(np.s_[1:7, 0:9, 0:12]), TABLE, tmp_path / "b.dcm", source=source)


@pytest.mark.highdicom
def test_a_series_without_uids_is_refused_before_the_work(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE, StudyInstanceUID="")
    with pytest.raises(InputError, match="lacks its StudyInstanceUID"):
        dicom_source(tmp_path)


def test_on_pydicom_2_the_refusal_names_the_extra(tmp_path, monkeypatch):
    write_series(tmp_path, VOXELS, AFFINE)
    monkeypatch.setattr(dicom_seg_writer, "IS_PYDICOM_2", True)
    with pytest.raises(SettingsError, match=r"\[dicom\]"):
        dicom_source(tmp_path)


def test_a_scan_that_is_not_dicom_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="no DICOM SEG is written"):
        assert dicom_source(save(tmp_path / "a.nii", VOXELS, AFFINE)) is None


@pytest.mark.real
@pytest.mark.highdicom
def test_the_real_oblique_series_gets_its_labels_back(tmp_path, data):
    with tarfile.open(data / "dicom" / "t1-series.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    labels, thresholds = write_thresholds(tmp_path / "dicoms", tmp_path / "a.dcm")
    assert np.count_nonzero(np.abs(labels.grid.index2world[:3, :3]) > 1e-3) > 3
    assert_reads_back(tmp_path / "a.dcm", labels)
    assert_highdicom_lays_it_on_its_slices(
        tmp_path / "a.dcm", sorted((tmp_path / "dicoms").iterdir())[::20], thresholds
    )
