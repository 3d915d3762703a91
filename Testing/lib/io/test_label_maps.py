import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_maps import read_label_map, read_named_label_map
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.seg_nrrd import write_segmentation
from support.grids import centred_grid
from support.image_files import Warnings, save, save_segmentation, some_voxels

IDS = some_voxels() % 4
AFFINE = centred_grid("oblique", IDS.shape, 2.0).index2world


@pytest.mark.parametrize("stored", [IDS.astype(np.float32), IDS * 0.99997, np.where(IDS, IDS, np.nan)])
def test_labels_stored_as_floats_are_whole_again(tmp_path, stored):
    labels = read_label_map(save(tmp_path / "a.nii", stored, AFFINE))
    assert labels.voxels.dtype == np.uint8
    np.testing.assert_array_equal(labels.voxels, IDS)


def test_labels_that_a_writer_scaled_into_int16_are_whole_again(tmp_path):
    ids = np.array([0, 3, 1002, 2035])[IDS]
    nibabel.Nifti1Image(ids.astype(float), AFFINE, dtype=np.int16).to_filename(tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").dataobj.slope != 1
    np.testing.assert_array_equal(read_label_map(tmp_path / "a.nii").voxels, ids)


@pytest.mark.parametrize("dtype", [np.int32, np.uint64, np.float64])
def test_huge_ids_are_kept_exactly(tmp_path, dtype):
    ids = np.array([0, 2035, 614454277, 2**31 - 1], dtype)[IDS]
    np.testing.assert_array_equal(read_label_map(save(tmp_path / "a.nii", ids, AFFINE)).voxels, ids)


@pytest.mark.parametrize(
    ("value", "cause"),
    [(2.5, "fractional values, such as 2.5"), (-1, "value -1"), (np.inf, "value inf"), (2**31, "renumber")],
)
def test_a_value_that_is_no_id_is_refused(tmp_path, value, cause):
    stored = IDS.astype(float)
    stored[1, 2, 3] = value
    with pytest.raises(InputError, match=cause):
        read_label_map(save(tmp_path / "a.nii", stored, AFFINE))


def test_a_plain_nrrd_has_no_segment_names(tmp_path):
    path = save(tmp_path / "a.nrrd", IDS, AFFINE)
    assert read_named_label_map(path)[1] is None


def test_layers_that_reuse_a_value_are_merged_with_the_later_segment_on_top(tmp_path):
    layers = np.zeros((2, 7, 9, 8), np.uint8)
    layers[0, :3], layers[0, 5], layers[0, 6], layers[1, 2:4] = 1, 2, 9, 1
    segments = [
        {"Name": "Head", "LabelValue": 1, "Layer": 0, "Color": "1 0.501961 0"},
        {"Name": "Mass: left", "LabelValue": 1, "Layer": 1},
        {"Name": "Eye", "LabelValue": 2, "Layer": 0},
    ]
    path, heard = save_segmentation(tmp_path / "a.seg.nrrd", layers, AFFINE, segments), Warnings()
    labels, table = read_named_label_map(path, progress=heard)
    assert table == LabelTable([Label(1, "Head", (255, 128, 0)), Label(3, "Mass: left"), Label(2, "Eye")])
    np.testing.assert_array_equal(
        labels.voxels, np.broadcast_to(np.reshape([1, 1, 3, 3, 0, 2, 0], (7, 1, 1)), IDS.shape)
    )
    np.testing.assert_allclose(labels.grid.index2world, AFFINE)
    assert ["overlap in 72 voxels" in text for text in heard.texts] == [True]


def test_an_old_segmentation_has_a_layer_for_each_segment(tmp_path):
    layers = np.stack([IDS == 1, IDS == 2, IDS == 3]).astype(np.uint8) * 255
    path = save_segmentation(tmp_path / "a.seg.nrrd", layers, AFFINE, [{"Name": name} for name in "abc"])
    np.testing.assert_array_equal(read_label_map(path).voxels, IDS)


def test_a_segmentation_may_be_cropped_to_one_slice_but_is_no_scan(tmp_path):
    path = save_segmentation(tmp_path / "a.seg.nrrd", IDS[None, :, :1], AFFINE, [{"LabelValue": 2, "Layer": 0}])
    np.testing.assert_array_equal(read_label_map(path).voxels, (IDS[:, :1] == 2) * 2)
    with pytest.raises(InputError, match="is a segmentation, not a scan"):
        read_scan(path)


@pytest.mark.parametrize("fields", [{"LabelValue": "x"}, {"LabelValue": 1, "Layer": 4}, {"LabelValue": 2, "Layer": 0}])
def test_a_segment_that_cannot_be_found_is_refused(tmp_path, fields):
    path = save_segmentation(tmp_path / "a.seg.nrrd", IDS[None], AFFINE, [{"LabelValue": 2, "Layer": 0}, fields])
    with pytest.raises(InputError, match="damaged"):
        read_label_map(path)


def test_a_segmentation_has_the_fields_that_slicer_reads(tmp_path):
    ids = np.array([0, 7, 2035, 65535])[IDS]
    table = LabelTable([Label(7, "Amygdala", (255, 0, 51)), Label(8, "Absent"), Label(2035, "Insula")])
    write_segmentation(LabelMap(ids, Grid(ids.shape, AFFINE)), table, tmp_path / "a.seg.nrrd")
    voxels, header = nrrd.read(str(tmp_path / "a.seg.nrrd"))
    np.testing.assert_array_equal(voxels, ids)
    assert [header.get(f"Segment{n}_LabelValue") for n in range(4)] == ["7", "2035", "65535", None]
    assert [header[f"Segment{n}_Name"] for n in range(3)] == ["Amygdala", "Insula", "Label 65535"]
    assert len({header[f"Segment{n}_ID"] for n in range(3)}) == 3
    assert (header["Segment0_Color"], header["Segment0_Extent"], header["Segment2_Layer"]) == (
        "1 0 0.2",
        "0 6 0 8 0 7",
        "0",
    )
    name, geometry, _ = header["Segmentation_ConversionParameters"].split("|")
    assert name == "Reference image geometry"
    np.testing.assert_allclose(np.array(geometry.split(";")[:-1], float), [*AFFINE.ravel(), 0, 6, 0, 8, 0, 7])


@pytest.mark.parametrize(
    "name", ["=1+1", "<script>", "a:=b: c", "back\\n slash", "# \u6d77\u9a6c", "a\n\nencoding: raw"]
)
def test_any_name_stays_text_in_the_header(tmp_path, name):
    path, ids = tmp_path / "a.seg.nrrd", (IDS == 1).astype(np.uint8)
    write_segmentation(LabelMap(ids, Grid(ids.shape, AFFINE)), LabelTable([Label(1, name)]), path)
    image = sitk.ReadImage(str(path))
    table = read_named_label_map(path)[1]
    assert image.GetMetaData("Segment0_Name") == table.by_id(1).name == name.replace("\n\n", " ")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image).T, ids)


def test_ids_too_large_for_slicers_colour_tables_travel_in_tags(tmp_path):
    ids = np.array([0, 7, 2035, 614454277])[IDS]
    write_segmentation(LabelMap(ids, Grid(ids.shape, AFFINE)), LabelTable([]), tmp_path / "a.seg.nrrd")
    voxels, header = nrrd.read(str(tmp_path / "a.seg.nrrd"))
    np.testing.assert_array_equal(voxels, IDS)
    assert (header["Segment2_LabelValue"], header["Segment2_Tags"]) == ("3", "MultiAtlasSeg.LabelID:614454277|")
    np.testing.assert_array_equal(read_label_map(tmp_path / "a.seg.nrrd").voxels, ids)
