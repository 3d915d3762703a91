import gzip
import shutil
import tarfile

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.scans import read_scan
from support.dicom_files import PATIENT_ID, save, write_enhanced, write_mosaic, write_series
from support.grids import centred_grid
from support.image_files import Warnings, some_voxels
from support.itk import itk_grid, itk_voxels

VOXELS, OTHER = some_voxels((7, 9, 12)), some_voxels((7, 9, 12), seed=1)
AFFINE = centred_grid("oblique", VOXELS.shape, 2.0, centre=(30, -20, 45)).index2world @ np.diag([1, -1, 1, 1])
SAGITTAL = AFFINE[:, [1, 2, 0, 3]]


def assert_reads_as(path, voxels=VOXELS, affine=AFFINE, **options):
    heard = Warnings()
    scan = read_scan(path, progress=heard, **options)
    np.testing.assert_array_equal(scan.voxels, voxels)
    np.testing.assert_allclose(scan.grid.index2world, affine, atol=1e-4)
    assert not heard.texts


def refusal(path, **options):
    with pytest.raises(InputError) as raised:
        read_scan(path, **options)
    return str(raised.value)


@pytest.mark.parametrize(
    "syntax", ["ExplicitVRLittleEndian", "ImplicitVRLittleEndian", "RLELossless", "DeflatedExplicitVRLittleEndian"]
)
def test_a_folder_or_one_of_its_files_gives_the_volume_despite_names_and_strays(tmp_path, syntax):
    paths = write_series(tmp_path / "study" / "series", VOXELS, AFFINE, syntax=getattr(pydicom.uid, syntax))
    for stray in ("README.txt", "Thumbs.db", ".DS_Store", "._IM0001"):
        paths[0].with_name(stray).write_bytes(b"not DICOM" * 50)
    shutil.copy(paths[2], paths[2].with_name("copy of a slice"))
    for path in (tmp_path, paths[0].parent, paths[2], paths[5]):
        assert_reads_as(path)


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
@pytest.mark.parametrize("enhanced", [False, True])
def test_compressed_pixels_are_decoded_and_scaled_once(tmp_path, compressor, enhanced):
    voxels = VOXELS - 30
    if enhanced:
        paths = [write_enhanced(tmp_path / "a.dcm", {3.0: voxels}, AFFINE, slope=2)]
    else:
        paths = write_series(tmp_path, voxels, AFFINE, RescaleSlope=2, RescaleIntercept=0)
    for path in paths:
        original, frames = pydicom.dcmread(path), []
        for frame in original.pixel_array.reshape(-1, original.Rows, original.Columns):
            sitk.WriteImage(
                sitk.GetImageFromArray(frame), str(path), True, imageIO="GDCMImageIO", compressor=compressor
            )
            packed = pydicom.dcmread(path)
            table_bytes = int.from_bytes(packed.PixelData[4:8], "little")
            frames.append(packed.PixelData[8 + table_bytes + 8 :])  # after two item headers
        original.file_meta.TransferSyntaxUID = packed.file_meta.TransferSyntaxUID
        assert original.file_meta.TransferSyntaxUID.is_compressed
        original.PixelData = pydicom.encaps.encapsulate(frames)
        original["PixelData"].is_undefined_length = True
        save(original, path)
    assert_reads_as(tmp_path, voxels * 2)


def test_files_without_a_preamble_are_read(tmp_path):
    for path in write_series(tmp_path, VOXELS, AFFINE, syntax=pydicom.uid.ImplicitVRLittleEndian):
        meta_bytes = 12 + pydicom.dcmread(path).file_meta.FileMetaInformationGroupLength
        path.write_bytes(path.read_bytes()[132 + meta_bytes :])
    assert_reads_as(tmp_path)


def test_slices_are_ordered_by_position_and_each_has_its_own_scaling(tmp_path):
    write_series(
        tmp_path,
        VOXELS,
        AFFINE,
        InstanceNumber=lambda k: 1 + k * 5 % 12,
        RescaleSlope=lambda k: k + 1,
        RescaleIntercept=-5,
        AcquisitionNumber=lambda k: k,
    )
    assert_reads_as(tmp_path, VOXELS * np.arange(1, 13) - 5)


def test_a_tilted_gantry_gives_a_sheared_grid(tmp_path):
    tilted = AFFINE @ (np.eye(4) + 0.3 * np.outer([0, 1, 0, 0], [0, 0, 1, 0]))
    write_series(tmp_path, VOXELS, tilted)
    assert_reads_as(tmp_path, affine=tilted)


def test_an_enhanced_file_is_sorted_and_scaled(tmp_path):
    path = write_enhanced(tmp_path / "a.dcm", {3.0: VOXELS}, AFFINE, slope=2)
    assert_reads_as(path, VOXELS * 2)
    assert_reads_as(tmp_path, VOXELS * 2)


def test_the_echoes_of_an_enhanced_file_are_listed(tmp_path):
    path = write_enhanced(tmp_path / "a.dcm", {3.0: VOXELS, 80.0: OTHER}, AFFINE)
    line = next(line for line in refusal(path).splitlines() if "TE 80 ms" in line)
    assert_reads_as(path, OTHER, series=line.split()[1])


@pytest.mark.parametrize("tags", [{"number": 1, "ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}, {"number": 1}, {}])
def test_a_scout_is_passed_over(tmp_path, tags):
    write_series(tmp_path, VOXELS, AFFINE)
    write_series(tmp_path, OTHER[:, :, : 12 if "ImageType" in tags else 3], SAGITTAL, **tags)
    assert_reads_as(tmp_path)


def test_several_series_are_listed_with_the_flag_and_picked_by_number_description_or_file(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE, number=3, SeriesDescription="t1_mprage")
    paths = write_series(tmp_path, OTHER, AFFINE, number=10, SeriesDescription="FLAIR")
    listed = [line.split() for line in refusal(tmp_path).splitlines()[1:]]
    assert [line[:3] for line in listed] == [["--series", "3", "t1_mprage,"], ["--series", "10", "FLAIR,"]]
    assert_reads_as(tmp_path, series="3")
    assert_reads_as(tmp_path, OTHER, series="flair")
    assert_reads_as(paths[0], OTHER)
    assert "no series '4'" in refusal(tmp_path, series="4")


@pytest.mark.parametrize(
    ("keyword", "first", "second"),
    [
        ("EchoNumbers", 1, 2),
        ("EchoTime", 10, 90),
        ("ImageType", ["ORIGINAL", "PRIMARY", "M"], ["ORIGINAL", "PRIMARY", "P"]),
        ("AcquisitionNumber", 1, 2),
    ],
)
def test_the_volumes_of_one_series_are_told_apart(tmp_path, keyword, first, second):
    write_series(tmp_path, OTHER, AFFINE, InstanceNumber=lambda k: k + 13, **{keyword: second})
    write_series(tmp_path, VOXELS, AFFINE, **{keyword: first})
    assert "--series 3.2" in refusal(tmp_path)
    assert_reads_as(tmp_path, series="3.1")
    assert_reads_as(tmp_path, OTHER, series="3.2")


def test_volumes_that_nothing_tells_apart_are_refused_as_4d(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE)
    write_series(tmp_path, OTHER, AFFINE)
    assert "is 4D" in refusal(tmp_path)


@pytest.mark.parametrize("lost", [1, 6, 10])
def test_a_missing_slice_is_refused(tmp_path, lost):
    write_series(tmp_path, VOXELS, AFFINE)[lost].unlink()
    assert f"slice missing: there are 4 mm after slice {lost} of 11" in refusal(tmp_path)


def test_a_series_that_begins_at_its_second_slice_is_warned_of(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE)[0].unlink()
    with pytest.warns(UserWarning, match="first slice may be missing"):
        np.testing.assert_array_equal(read_scan(tmp_path).voxels, VOXELS[:, :, 1:])


def test_a_missing_end_slice_is_refused_where_the_numbers_show_it(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE, InstanceNumber=lambda k: 1 + k // 2 + 6 * (k % 2 == 0))[0].unlink()
    assert "slice missing: it lacks number 7" in refusal(tmp_path)


def test_a_slice_at_the_end_that_is_cut_short_anywhere_is_refused(tmp_path):
    path = write_series(tmp_path, VOXELS[:, :, :3], AFFINE)[-1]
    content = path.read_bytes()
    for kept_bytes in range(0, len(content), 11):
        path.write_bytes(content[:kept_bytes])
        assert refusal(tmp_path).startswith((f"{path} is damaged", f"{path} is empty")), kept_bytes


def test_a_single_slice_is_refused(tmp_path):
    assert "single 2D slice" in refusal(write_series(tmp_path, VOXELS[:, :, :1], AFFINE)[0])


def write_at_depths(folder, depths, values, **tags):
    voxels = np.broadcast_to(np.array(values), (7, 9, len(depths)))
    return write_series(folder, voxels, np.eye(4), ImagePositionPatient=lambda k: [0, 0, depths[k]], **tags)


def test_uneven_slices_are_resampled_to_the_smallest_spacing_and_labels_are_not_blended(tmp_path):
    depths = [0, 2, 4, 6, 9, 12, 15, 18]
    write_at_depths(tmp_path, depths, [10 * depth for depth in depths])
    with pytest.warns(UserWarning, match="unevenly spaced slices, from 2 to 3 mm"):
        scan, labels = read_scan(tmp_path), read_label_map(tmp_path)
    np.testing.assert_allclose(scan.grid.spacing_mm, [1, 1, 2])
    np.testing.assert_allclose(scan.voxels[3, 3], np.arange(0, 181, 20), atol=1e-4)
    assert labels.voxels[3, 3].tolist() == [0, 20, 40, 60, 90, 90, 120, 150, 150, 180]


def test_a_spacing_that_doubles_with_the_thickness_is_no_missing_slice(tmp_path):
    depths = [0, 2, 4, 6, 10, 14, 18]
    write_at_depths(tmp_path, depths, depths, SliceThickness=lambda k: 2 if k < 4 else 4)
    with pytest.warns(UserWarning, match="unevenly spaced"):
        assert read_scan(tmp_path).voxels[0, 0].tolist() == list(range(0, 19, 2))


def test_a_slice_lost_from_an_uneven_series_is_still_noticed(tmp_path):
    depths = [0, 2, 4, 6, 9, 12, 15, 18]
    write_at_depths(tmp_path, depths, depths)[2].unlink()
    assert "slice missing: there are 4 mm after slice 2 of 7" in refusal(tmp_path)


def test_slabs_and_shifted_slices_are_refused_for_what_they_are(tmp_path):
    write_at_depths(tmp_path / "a", [0, 2, 4, 30, 32, 34], range(6))
    assert "no slice's number is skipped" in refusal(tmp_path / "a")
    write_series(tmp_path / "b", VOXELS, np.eye(4), ImagePositionPatient=lambda k: [3 * (k == 5), 0, k])
    assert "shifted against each other: one lies 3 mm" in refusal(tmp_path / "b")


@pytest.mark.parametrize("count", [5, 9, 12])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_mosaic_is_cut_into_its_slices_whichever_way_they_run(tmp_path, count, direction):
    affine = AFFINE @ np.diag([1, 1, direction, 1])
    scan = read_scan(write_mosaic(tmp_path / "a", VOXELS[:, :, :count], affine)).canonical()
    expected = nibabel.as_closest_canonical(nibabel.Nifti1Image(VOXELS[:, :, :count], affine))
    np.testing.assert_array_equal(scan.voxels, expected.dataobj)
    np.testing.assert_allclose(scan.grid.index2world, expected.affine, atol=1e-4)


def test_a_run_of_mosaics_is_listed_and_gives_way_to_an_ordinary_series(tmp_path):
    write_mosaic(tmp_path / "a", VOXELS, AFFINE, AcquisitionNumber=1)
    write_mosaic(tmp_path / "b", OTHER, AFFINE, AcquisitionNumber=2)
    assert "--series 3.2" in refusal(tmp_path)
    write_series(tmp_path, VOXELS + 1, AFFINE, number=4)
    assert_reads_as(tmp_path, VOXELS + 1)
    assert_reads_as(tmp_path, OTHER, series="3.2")


def test_a_mosaic_without_its_private_fields_is_refused_as_one(tmp_path):
    dataset = pydicom.dcmread(write_mosaic(tmp_path / "a", VOXELS, AFFINE))
    dataset.remove_private_tags()
    for path in (save(dataset, tmp_path / "a"), tmp_path):
        assert "is a mosaic" in refusal(path)
        assert "dcm2niix" in refusal(path)


@pytest.mark.parametrize("suffix", [".img", ".nii", ".nrrd", ".001", ".dcm.gz"])
def test_slices_are_known_by_their_content_whatever_their_extension(tmp_path, suffix):
    for path in write_series(tmp_path, VOXELS, AFFINE):
        content = path.read_bytes()
        path.unlink()
        path.with_name(path.name + suffix).write_bytes(gzip.compress(content) if suffix.endswith("gz") else content)
    assert_reads_as(tmp_path)
    assert_reads_as(tmp_path / f"IM0003{suffix}")


def test_pixels_without_a_decoder_are_refused_by_the_name_of_their_compression(tmp_path):
    for path in write_series(tmp_path, VOXELS, AFFINE, syntax=pydicom.uid.RLELossless):
        dataset = pydicom.dcmread(path)
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.MPEG2MPML
        save(dataset, path)
    assert "'MPEG2 Main Profile / Main Level', for which no decoder is installed" in refusal(tmp_path)


def test_the_bits_above_those_stored_are_ignored(tmp_path):
    write_series(tmp_path, (VOXELS - 30) & 0x0FFF | 0x5000, AFFINE, BitsStored=12, HighBit=11)
    assert_reads_as(tmp_path, VOXELS - 30)


@pytest.mark.parametrize(
    ("kind", "lacks", "cause"),
    [
        ("SecondaryCaptureImageStorage", ["ImagePositionPatient"], "whose picture has no position"),
        ("RTStructureSetStorage", ["Rows", "PixelData"], "holds outlines (RT Structure Set)"),
        ("BasicTextSRStorage", ["Rows", "PixelData"], "without an image (Basic Text SR)"),
    ],
)
def test_a_sound_file_that_is_no_slice_is_refused_for_what_it_is(tmp_path, kind, lacks, cause):
    (path,) = write_series(tmp_path, VOXELS[:, :, :1], AFFINE, SOPClassUID=getattr(pydicom.uid, kind))
    dataset = pydicom.dcmread(path)
    for keyword in lacks:
        delattr(dataset, keyword)
    assert cause in refusal(save(dataset, path))
    assert cause in refusal(tmp_path)


def test_no_message_names_the_patient(tmp_path):
    write_series(tmp_path, VOXELS, AFFINE, number=3, SeriesDescription=f"T1 ZZYZX_quux {PATIENT_ID}")
    write_series(tmp_path, OTHER, AFFINE, number=4)
    assert "T1 *_* *, 7 x 9 x 12" in refusal(tmp_path)


def test_a_series_has_one_hash_whatever_its_files_are_called(tmp_path):
    paths = write_series(tmp_path, VOXELS, AFFINE)
    before = content_hash(tmp_path)
    paths[0].rename(tmp_path / "zzz.dcm")
    (tmp_path / "notes.txt").write_text("stray")
    assert content_hash(tmp_path) == content_hash(paths[1]) == before
    paths[2].write_bytes(paths[2].read_bytes()[:-1] + b"\x07")
    assert content_hash(tmp_path) != before


@pytest.mark.real
def test_the_real_series_is_read_as_simpleitk_reads_it(tmp_path, data):
    with tarfile.open(data / "dicom" / "t1-series.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    expected = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "dicoms")))
    assert_reads_as(tmp_path, itk_voxels(expected), itk_grid(expected).index2world)


@pytest.mark.real
def test_a_real_mosaic_is_read_as_dcm2niix_converts_it(data):
    scan = read_scan(data / "formats" / "mosaic").canonical()
    expected = nibabel.as_closest_canonical(nibabel.load(data / "formats" / "mosaic_ref.nii"))
    np.testing.assert_array_equal(scan.voxels, expected.dataobj)
    np.testing.assert_allclose(scan.grid.index2world, expected.affine, atol=1e-3)


@pytest.mark.real
def test_each_tile_of_a_real_uih_grid_lies_where_its_item_says(data):
    dataset = pydicom.dcmread(data / "formats" / "uih_grid" / "00000001.dcm")
    scan = read_scan(data / "formats" / "uih_grid")
    assert scan.grid.shape == (64, 64, 20)
    for at, tile in enumerate(dataset[0x0065, 0x1051]):
        index = scan.grid.to_index(np.array(tile.ImagePositionPatient, float) * [-1, -1, 1])
        np.testing.assert_allclose(index, np.rint(index) * [0, 0, 1], atol=0.01)
        expected = dataset.pixel_array[at // 5 * 64 :, at % 5 * 64 :][:64, :64]
        np.testing.assert_array_equal(scan.voxels[:, :, round(index[2])].T, expected)


@pytest.mark.real
def test_a_real_uneven_series_keeps_its_first_and_last_slices_in_place(data):
    with pytest.warns(UserWarning, match="unevenly spaced slices, from 1.08 to 7 mm"):
        scan = read_scan(data / "formats" / "ge_uneven")
    for name, at in (("11.dcm", 0), ("17.dcm", scan.grid.shape[2] - 1)):
        expected = sitk.ReadImage(str(data / "formats" / "ge_uneven" / name))
        np.testing.assert_allclose(scan.voxels[:, :, at], itk_voxels(expected)[:, :, 0], atol=1e-3)
        np.testing.assert_allclose(scan.grid.to_world([0, 0, at]), itk_grid(expected).to_world([0, 0, 0]), atol=1e-3)


@pytest.mark.real
def test_a_real_series_called_img_is_read_as_simpleitk_reads_it(data):
    folder = data / "formats" / "dicom_img"
    expected = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)), imageIO="GDCMImageIO")
    assert_reads_as(folder / "IM0002.img", itk_voxels(expected), itk_grid(expected).index2world)
