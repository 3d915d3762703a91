import zlib

import nibabel
import numpy as np
import pydicom
import pytest

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.cielab import cielab_to_rgb, rgb_to_cielab
from MultiAtlasSegLib.io.hashes import content_hash
from MultiAtlasSegLib.io.label_maps import read_label_map, read_named_label_map
from MultiAtlasSegLib.io.scans import read_scan
from support.dicom_files import item, write_seg, write_series
from support.grids import centred_grid
from support.image_files import Warnings, some_voxels

IDS = some_voxels((5, 9, 6)) % 3  # 45 pixels a frame, so that one-bit frames begin inside a byte
SEGMENTS = {"Liver": IDS == 1, "Spleen": IDS == 2}
AFFINE = centred_grid("oblique", IDS.shape, 2.0, centre=(30, -20, 45)).index2world @ np.diag([1, -1, 1, 1])


def read(path):
    heard = Warnings()
    labels, table = read_named_label_map(path, progress=heard)
    return labels, {label.id: label.name for label in table}, " ".join(heard.texts)


@pytest.mark.parametrize(("kind", "full"), [("BINARY", 1), ("FRACTIONAL", 200), ("LABELMAP", 1)])
def test_segments_keep_their_numbers_names_and_places(tmp_path, kind, full):
    segments = {name: voxels * full for name, voxels in SEGMENTS.items()}
    labels, names, warned = read(write_seg(tmp_path / "a", segments, AFFINE, kind=kind))
    np.testing.assert_array_equal(labels.voxels, IDS)
    np.testing.assert_allclose(labels.grid.index2world, AFFINE, atol=1e-4)
    assert (names, warned) == ({1: "Liver", 2: "Spleen"}, "")


@pytest.mark.parametrize(("kept", "doubt"), [([1, 2, 5], False), ([3], False), ([0, 2, 4], True)])
def test_slices_that_were_left_out_are_empty(tmp_path, kept, doubt):
    ids = IDS * np.isin(np.arange(6), kept)
    labels, _, warned = read(write_seg(tmp_path / "a", {"A": ids == 1, "B": ids == 2}, AFFINE))
    np.testing.assert_array_equal(labels.voxels, ids[:, :, kept[0] : kept[-1] + 1])
    np.testing.assert_allclose(labels.grid.to_world([0, 0, 1]), AFFINE[:3] @ [0, 0, kept[0] + 1, 1], atol=1e-4)
    assert ("slice spacing in doubt" in warned) == doubt


def test_where_segments_overlap_the_later_wins_with_a_warning(tmp_path):
    labels, _, warned = read(write_seg(tmp_path / "a", {"Both": IDS > 0, "Spleen": IDS == 2}, AFFINE))
    np.testing.assert_array_equal(labels.voxels, IDS)
    assert f"overlap in {np.count_nonzero(IDS == 2)} voxels" in warned


def test_the_largest_fraction_of_at_least_a_half_wins(tmp_path):
    fractions = {"A": np.array([99, 180, 100])[IDS], "B": np.array([20, 120, 101])[IDS]}
    labels, _, warned = read(write_seg(tmp_path / "a", fractions, AFFINE, kind="FRACTIONAL"))
    np.testing.assert_array_equal(labels.voxels, IDS)
    assert "holds fractions" in warned


def test_a_coded_side_tells_namesakes_apart(tmp_path):
    def two_kidneys(dataset):
        for segment, side in zip(dataset.SegmentSequence, ("7771000", "24028007"), strict=True):
            segment.SegmentLabel = "Kidney"
            segment.SegmentedPropertyTypeCodeSequence = item(
                SegmentedPropertyTypeModifierCodeSequence=item(CodeValue=side)
            )

    assert read(write_seg(tmp_path / "a", SEGMENTS, AFFINE, edit=two_kidneys))[1:] == (
        {1: "Left Kidney", 2: "Right Kidney"},
        "",
    )


@pytest.mark.parametrize("deflated", [False, True])
def test_one_bit_frames_may_each_begin_at_a_byte_or_be_deflated(tmp_path, deflated):
    def repack(dataset):
        bits = np.unpackbits(np.frombuffer(dataset.PixelData, np.uint8), count=12 * 45, bitorder="little")
        frames = [frame.tobytes() for frame in np.packbits(bits.reshape(12, 45), axis=1, bitorder="little")]
        dataset.PixelData = b"".join(frames)
        if deflated:
            dataset.PixelData = pydicom.encaps.encapsulate([zlib.compress(frame, wbits=-15) for frame in frames])
            dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGBaseline8Bit  # pydicom writes no syntax that it lacks

    path = write_seg(tmp_path / "a", SEGMENTS, AFFINE, edit=repack)
    path.write_bytes(path.read_bytes().replace(b"10008.1.2.4.50", b"10008.1.2.8.1\0"))
    np.testing.assert_array_equal(read(path)[0].voxels, IDS)


def test_frames_off_one_grid_are_refused(tmp_path):
    def shift(dataset):
        dataset.PerFrameFunctionalGroupsSequence[0].PlanePositionSequence[0].ImagePositionPatient = [1, 2, 3]

    with pytest.raises(InputError, match="unevenly spaced, shifted or not parallel"):
        read(write_seg(tmp_path / "a", SEGMENTS, AFFINE, edit=shift))


def test_a_truncated_segmentation_is_refused(tmp_path):
    path = write_seg(tmp_path / "a", SEGMENTS, AFFINE)
    content = path.read_bytes()
    for kept_bytes in range(200, len(content) - 2, 37):
        path.write_bytes(content[:kept_bytes])
        with pytest.raises(InputError, match="is damaged"):
            read(path)


def test_a_folder_gives_its_scan_as_the_scan_and_its_segmentation_as_the_labels(tmp_path):
    write_series(tmp_path, IDS + 50, AFFINE)
    path = write_seg(tmp_path / "seg.dcm", SEGMENTS, AFFINE)
    np.testing.assert_array_equal(read_scan(tmp_path).voxels, IDS + 50)
    np.testing.assert_array_equal(read_label_map(tmp_path).voxels, IDS)
    with pytest.raises(InputError, match="is a segmentation, not a scan"):
        read_scan(path)
    before = content_hash(path)
    other = write_seg(tmp_path / "other.dcm", {"A": IDS > 0}, AFFINE)
    assert content_hash(other) != content_hash(path) == before
    with pytest.raises(InputError, match="holds 2 DICOM segmentations"):
        read(tmp_path)


def test_colours_are_the_published_cielab_values():
    red = [round(53.24 * 655.35), round((80.09 + 128) * 257), round((67.20 + 128) * 257)]
    np.testing.assert_allclose(rgb_to_cielab((255, 0, 0)), red, atol=20)
    assert rgb_to_cielab((255, 255, 255)) == [0xFFFF, 0x8080, 0x8080]
    for rgb in np.random.default_rng(0).integers(0, 256, (50, 3)).tolist():
        assert list(cielab_to_rgb(rgb_to_cielab(rgb))) == rgb


@pytest.mark.real
@pytest.mark.parametrize("name", ["seg/two_segments.dcm", "liver_rle", "liver_j2k"])
def test_real_segmentations_equal_their_truth(data, name):
    truth = nibabel.as_closest_canonical(nibabel.load(data / "formats" / "two_segments_truth.nii.gz"))
    labels, names, warned = read(data / "formats" / name)
    assert (names, warned) == ({1: "Liver", 2: "Other"} if "two" in name else {1: "Liver"}, "")
    np.testing.assert_array_equal(labels.canonical().voxels, np.minimum(truth.dataobj, len(names)))
    np.testing.assert_allclose(labels.canonical().grid.index2world, truth.affine, atol=1e-3)
