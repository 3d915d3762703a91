import gzip

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.io.nifti import nifti_header_bytes
from MultiAtlasSegLib.io.scan_lists import read_scan_list
from MultiAtlasSegLib.io.scans import read_scan
from support.dicom_files import write_enhanced, write_mosaic, write_seg, write_series
from support.fuzzing import fuzz
from support.grids import centred_grid
from support.image_files import Warnings, save, save_minc1, save_segmentation, some_voxels

VOXELS = some_voxels((3, 4, 5))
AFFINE = centred_grid("oblique", VOXELS.shape, 2.0).index2world


def read_a_usable_scan(path):
    scan = read_scan(path, progress=Warnings())
    assert np.isfinite(scan.voxels).all()
    assert np.isfinite(scan.grid.world2index).all()
    assert len(nifti_header_bytes(scan.grid, scan.voxels.dtype)) == 352


@pytest.mark.parametrize(
    ("suffix", "span"), [(".mgh", 90), (".nii", 352), (".nrrd", None), (".nhdr", None), (".mha", None), (".mhd", None)]
)
def test_a_mutated_image_is_read_or_refused(tmp_path, suffix, span):
    path = save(tmp_path / f"a{suffix}", VOXELS, AFFINE)
    fuzz(path, path.read_bytes(), read_a_usable_scan, span=span)


@pytest.mark.parametrize("inside", [True, False])
def test_an_mgz_mutated_inside_or_outside_its_compression_is_read_or_refused(tmp_path, inside):
    content = save(tmp_path / "a.mgh", VOXELS, AFFINE).read_bytes()
    if inside:
        fuzz(tmp_path / "a.mgz", content, read_a_usable_scan, span=90, wrap=gzip.compress)
    else:
        fuzz(tmp_path / "a.mgz", gzip.compress(content, mtime=0), read_a_usable_scan)


@pytest.mark.parametrize("kind", [nibabel.Nifti2Pair, nibabel.AnalyzeImage])
def test_a_mutated_pair_is_read_or_refused(tmp_path, kind):
    kind(VOXELS, AFFINE).to_filename(tmp_path / "a.hdr")
    fuzz(tmp_path / "a.hdr", (tmp_path / "a.hdr").read_bytes(), read_a_usable_scan)


@pytest.mark.parametrize("enhanced", [True, False])
def test_a_mutated_dicom_file_is_read_or_refused(tmp_path, enhanced):
    if enhanced:
        path = write_enhanced(tmp_path / "a.dcm", {3: VOXELS}, AFFINE)
    else:
        path = write_series(tmp_path, VOXELS[:, :, :2], AFFINE)[0]
    fuzz(path, path.read_bytes(), read_a_usable_scan)


@pytest.mark.parametrize("write", [write_mosaic, save_minc1])
def test_a_mutated_mosaic_or_minc1_file_is_read_or_refused(tmp_path, write):
    path = write(tmp_path / "a", VOXELS, AFFINE)
    fuzz(path, path.read_bytes(), read_a_usable_scan)


@pytest.mark.parametrize("kind", ["BINARY", "LABELMAP"])
def test_a_mutated_dicom_segmentation_is_read_or_refused(tmp_path, kind):
    path = write_seg(tmp_path / "a.dcm", {"a": VOXELS % 3 == 1, "b": VOXELS % 3 == 2}, AFFINE, kind=kind)
    fuzz(path, path.read_bytes(), lambda path: read_named_label_map(path, progress=Warnings()))


def test_a_mutated_segmentation_is_read_or_refused(tmp_path):
    def read(path):
        labels, table = read_named_label_map(path, progress=Warnings())
        assert isinstance(labels, LabelMap)
        assert table is None or all(label_id in table for label_id in set(labels.voxels.ravel().tolist()) - {0})

    segments = [
        {"Name": "a", "LabelValue": value, "Layer": layer, "Color": "0.5 1 0", "Tags": "MultiAtlasSeg.LabelID:7|"}
        for layer, value in ((0, 1), (0, 2), (1, 1))
    ]
    path = save_segmentation(tmp_path / "a.seg.nrrd", np.stack([VOXELS % 3, VOXELS % 2]), AFFINE, segments)
    fuzz(path, path.read_bytes(), read)


@pytest.mark.parametrize(
    "sample",
    [
        b"index\tname\tcolor\ttissue\tinitial_index\n1\tLeft A\t#ff0000\tgrey\t17 53\n20\tB\tn/a\tcsf\t4\n",
        b'Title;;\nID;Name;R;G;B\n1;"a;b";1;2;3\n2;c;0.5;0.1;1.0\n',
        b"# LUT\n0 Unknown 0 0 0 0\n17 Left-Hippocampus 220 216 20 0\n53 Right-Hippocampus 220 216 20 0\n",
        b'0 0 0 0 0 0 0 "Clear Label"\n1 255 0 0 1 1 1 "A b"\n2 0 255 0 1 1 1 "C"\n',
        b"1,a,#ff0000\n2,b,#00ff00\n",
    ],
    ids=["BIDS", "spreadsheet", "LUT", "ITK-SNAP", "no header"],
)
def test_a_mutated_label_table_is_refused_or_read_so_that_it_can_be_written(tmp_path, sample):
    def read(path):
        table = read_label_table(path, progress=Warnings())
        write_label_table(table, tmp_path / "again.tsv")
        assert read_label_table(tmp_path / "again.tsv") == table

    fuzz(tmp_path / "labels.txt", sample, read)


def test_a_mutated_scan_list_is_read_or_refused(tmp_path):
    sample = b'id,scan\n1,in/a.nii.gz\n2,"~/b, c.mgz"\n'
    fuzz(tmp_path / "list.csv", sample, lambda path: read_scan_list(path, progress=Warnings()))
