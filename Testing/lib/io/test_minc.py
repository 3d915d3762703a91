import gzip
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.placement import placed_like
from MultiAtlasSegLib.io.scans import read_scan
from support.grids import centred_grid
from support.image_files import save_minc1, some_voxels

SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"  # written by MINC's own tools
VOXELS = some_voxels()


def assert_same(scan, image):
    scan, image = scan.canonical(), nibabel.as_closest_canonical(image)
    np.testing.assert_allclose(scan.voxels, image.get_fdata(), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(scan.grid.index2world, image.affine, atol=1e-4)


@pytest.mark.parametrize("order", ["zyx", "xzy"])
def test_minc1_is_placed_and_scaled_slice_by_slice_as_nibabel_does(tmp_path, grid_kind, order):
    affine = centred_grid(grid_kind, VOXELS.shape, 2.0, centre=(30, -20, 45)).index2world
    path = save_minc1(tmp_path / "a.mnc", VOXELS, affine, order=order)
    assert_same(read_scan(path), nibabel.load(path))
    np.testing.assert_allclose(read_scan(path).grid.index2world, affine, atol=1e-6)


@pytest.mark.parametrize("name", ["tiny.mnc", "minc1_1_scale.mnc", "minc1-no-att.mnc"])
def test_files_of_mincs_own_tools_are_read_as_nibabel_reads_them(name):
    assert_same(read_scan(SAMPLES / name), nibabel.load(SAMPLES / name))


def test_minc2_equals_the_minc1_file_that_it_was_converted_from():
    assert_same(read_scan(SAMPLES / "minc2_1_scale.mnc"), nibabel.load(SAMPLES / "minc1_1_scale.mnc"))


@pytest.mark.parametrize("name", ["a.mnc.gz", "é ü.MNC", "a.nii"])
def test_minc2_is_in_ras_whatever_it_is_called(tmp_path, name):
    content = (SAMPLES / "small.mnc").read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    scan = read_scan(tmp_path / name)
    # The steps, starts and statistics that mincinfo and mincstats print, as nibabel's tests record them.
    np.testing.assert_allclose(scan.grid.index2world[:3], [[7, 0, 0, -98], [0, 8, 0, -134], [0, 0, 9, -72]])
    np.testing.assert_allclose([scan.voxels.max(), scan.voxels.mean()], [92.87690699, 31.2127952], rtol=1e-5)


def test_ids_that_were_stretched_over_a_byte_come_back_whole(tmp_path):
    path = save_minc1(tmp_path / "a.mnc", VOXELS, np.eye(4))
    assert np.abs(read_scan(path).voxels - VOXELS).max() > 0.1
    np.testing.assert_array_equal(read_label_map(path).voxels, VOXELS)
    with pytest.raises(InputError, match="fractional values"):
        read_label_map(save_minc1(tmp_path / "b.mnc", VOXELS / 2, np.eye(4)))


def test_labels_that_an_itk_program_drew_on_a_minc_scan_land_on_it(tmp_path):
    scan = read_scan(SAMPLES / "small.mnc")
    sitk.WriteImage(sitk.ReadImage(str(SAMPLES / "small.mnc")) > 60, str(tmp_path / "drawn.nrrd"))
    labels = placed_like(read_label_map(tmp_path / "drawn.nrrd"), scan.grid)
    assert labels.grid.matches(scan.grid)
    np.testing.assert_array_equal(labels.voxels, scan.voxels > 60)


@pytest.mark.parametrize("name", ["minc1_4d.mnc", "minc2_4d.mnc"])
def test_4d_minc_is_refused(name):
    with pytest.raises(InputError, match="is 4D"):
        read_scan(SAMPLES / name)


@pytest.mark.parametrize("name", ["tiny.mnc", "small.mnc"])
def test_truncated_minc_is_refused(tmp_path, name):
    content = (SAMPLES / name).read_bytes()
    for share in (0.1, 0.5, 0.95):
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match="is damaged"):
            read_scan(tmp_path / name)


def test_minc2_with_a_garbled_axis_name_is_refused(tmp_path):
    (tmp_path / "a.mnc").write_bytes((SAMPLES / "small.mnc").read_bytes().replace(b"zspace,y", b"z\xffpace,y"))
    with pytest.raises(InputError, match="is damaged"):
        read_scan(tmp_path / "a.mnc")
