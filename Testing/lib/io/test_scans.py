import bz2
import gzip
import os
import struct
import sys
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.io.scans import read_scan
from support.grids import centred_grid
from support.image_files import SUFFIXES, Warnings, itk_affine, nrrd_header, save, save_with_forms, some_voxels

VOXELS = some_voxels()
AFFINE = centred_grid("oblique", VOXELS.shape, 2.0, centre=(30, -200, 45)).index2world


def assert_reads_as(path, voxels=VOXELS, affine=AFFINE, *, warning=None):
    heard = Warnings()
    scan = read_scan(path, progress=heard)
    np.testing.assert_array_equal(scan.voxels, voxels)
    np.testing.assert_allclose(scan.grid.index2world, affine, atol=1e-3)
    assert [warning in text and str(path.parent) in text for text in heard.texts] == ([True] if warning else []), (
        heard.texts
    )


def assert_refused(path, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_scan(path)
    assert path.name.split(".")[0] in str(refusal.value)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_gives_the_voxels_and_matrix_that_were_saved(tmp_path, suffix, grid_kind):
    affine = centred_grid(grid_kind, VOXELS.shape, 2.0, centre=(30, -200, 45)).index2world
    assert_reads_as(save(tmp_path / f"a{suffix}", VOXELS, affine), affine=affine)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("case", [str.upper, str.title])
def test_an_extension_may_be_in_any_letter_case(tmp_path, suffix, case):
    path = save(tmp_path / f"a{suffix}", VOXELS, AFFINE).rename(tmp_path / f"a{case(suffix)}")
    if suffix == ".hdr":
        (tmp_path / "a.img").rename(tmp_path / f"a{case('.img')}")
    assert_reads_as(path)


@pytest.mark.parametrize("suffix", [".nii.gz", ".hdr", ".nrrd", ".mha", ".mgz"])
@pytest.mark.parametrize("stem", ["a b", "Jos\u00e9", "\u8111\u90e8", "sub.01.v2", "-scan", "50% [1]"])
def test_any_name_is_read(tmp_path, monkeypatch, suffix, stem):
    save(tmp_path / f"a{suffix}", VOXELS, AFFINE)
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / (stem + file.name[1:]))
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(read_scan(stem + suffix).voxels, VOXELS)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".mha"])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_voxel_type_is_read(tmp_path, suffix, dtype):
    voxels = VOXELS.astype(dtype)
    voxels[0, 0, 0] = -3 if dtype[0] != "u" else 2 ** (8 * voxels.itemsize - 1)
    assert_reads_as(save(tmp_path / f"a{suffix}", voxels, AFFINE), voxels)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4"])
def test_every_mgh_voxel_type_is_read(tmp_path, dtype):
    voxels = VOXELS.astype(dtype)
    voxels[0, 0, 0] = {"u1": 200, "u2": 60000}.get(dtype, -3)
    assert_reads_as(save(tmp_path / "a.mgz", voxels, AFFINE), voxels)


def test_the_img_of_a_pair_stands_for_it(tmp_path):
    save(tmp_path / "a.hdr", VOXELS, AFFINE)
    assert_reads_as(tmp_path / "a.img")


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
def test_both_nifti_versions_are_read_in_both_byte_orders_with_extensions_and_scaling(tmp_path, kind, order):
    image = kind(VOXELS, AFFINE, kind.header_class(endianness=order), dtype=np.int16)
    image.header.set_slope_inter(0.5, -10)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"x" * 100))
    image.to_filename(tmp_path / "a.nii.gz")
    assert_reads_as(tmp_path / "a.nii.gz", VOXELS * 0.5 - 10)


def test_gzip_is_recognised_by_content_and_may_be_followed_by_other_bytes(tmp_path):
    assert_reads_as(save(tmp_path / "a.nii", VOXELS, AFFINE).rename(tmp_path / "a.nii.gz"))
    (tmp_path / "b.nii").write_bytes(gzip.compress((tmp_path / "a.nii.gz").read_bytes()) + b"trailing")
    assert_reads_as(tmp_path / "b.nii")


@pytest.mark.parametrize("encoding", ["raw", "ascii", "gzip", "bzip2"])
@pytest.mark.parametrize("suffix", [".nrrd", ".nhdr"])
def test_every_nrrd_encoding_is_read(tmp_path, encoding, suffix):
    nrrd.write(str(tmp_path / f"a{suffix}"), VOXELS.astype(">i2"), nrrd_header(AFFINE) | {"encoding": encoding})
    assert_reads_as(tmp_path / f"a{suffix}")


@pytest.mark.parametrize(("space", "signs"), [("RAS", (1, 1, 1)), ("left-anterior-superior", (-1, 1, 1))])
def test_a_nrrd_is_placed_in_the_space_that_it_names(tmp_path, space, signs):
    header = {"space": space, "space directions": AFFINE[:3, :3].T * signs, "space origin": AFFINE[:3, 3] * signs}
    nrrd.write(str(tmp_path / "a.nrrd"), VOXELS, header)
    assert_reads_as(tmp_path / "a.nrrd")


@pytest.mark.parametrize(
    "where",
    [
        "byte skip: -1\ndata file: s%02d.raw 0 7 1",
        "line skip: 1\nbyte skip: 2\ndata file: LIST\n" + "\n".join(f"s0{k}.raw" for k in range(8)),
    ],
)
def test_a_nrrd_header_may_name_a_file_for_each_slice(tmp_path, where):
    for k in range(8):
        (tmp_path / f"s0{k}.raw").write_bytes(b"junk\nxy" + VOXELS[:, :, k].astype("<i2").tobytes(order="F"))
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 7 9 8\nspacings: 1 2 3\nendian: little\nencoding: raw\n"
    (tmp_path / "a.nhdr").write_text(header + where + "\n")
    assert_reads_as(tmp_path / "a.nhdr", affine=itk_affine(tmp_path / "a.nhdr"), warning="left and right are a guess")


@pytest.mark.parametrize(("encoding", "pack"), [("gzip", gzip.compress), ("bzip2", bz2.compress)])
def test_a_byte_skip_of_minus_one_counts_from_the_end_of_the_unpacked_data(tmp_path, encoding, pack):
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 7 9 8\nendian: little\nbyte skip: -1\ndata file: a.z\n"
    place = "space: RAS\nspace directions: (1,0,0) (0,1,0) (0,0,1)\nspace origin: (0,0,0)\n"
    (tmp_path / "a.nhdr").write_text(f"{header}{place}encoding: {encoding}\n")
    content = VOXELS.astype("<i2").tobytes(order="F")
    (tmp_path / "a.z").write_bytes(pack(b"another format's header" + content))
    assert_reads_as(tmp_path / "a.nhdr", affine=np.eye(4))
    (tmp_path / "a.z").write_bytes(pack(content[2:]))
    assert_refused(tmp_path / "a.nhdr", "truncated")


@pytest.mark.parametrize("sizes", [(4, 7, 9, 8, 0, 1), (5, 7, 9, 8, 1, 0), (5, 7, 9, 8, 0, 0)])
def test_an_unused_axis_of_size_0_is_dropped_unless_more_volumes_follow(tmp_path, sizes):
    content = bytearray(save(tmp_path / "a.nii", VOXELS, AFFINE).read_bytes())
    struct.pack_into("<6h", content, 40, *sizes)
    (tmp_path / "a.nii").write_bytes(content)
    assert_reads_as(tmp_path / "a.nii")
    (tmp_path / "a.nii").write_bytes(content + VOXELS.tobytes())
    assert_refused(tmp_path / "a.nii", "is 4D")


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".nrrd", ".mha", ".mgz"])
def test_the_content_decides_the_format_and_not_the_name(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", VOXELS, AFFINE)
    for name in ("b", "b.img", "b.dcm", "b.nii", "b.nrrd", "b.mgh"):
        path = path.rename(tmp_path / name)
        assert_reads_as(path)


@pytest.mark.real
def test_real_files_with_an_empty_axis_or_a_skip_from_the_end_are_read(data):
    folder = data / "formats"
    ball = read_scan(folder / "nrrd" / "BallBinary30x30x30_byteskip_minus_one_nifti.nhdr")
    np.testing.assert_array_equal(ball.voxels, nibabel.load(folder / "nrrd" / "BallBinary30x30x30.nii.gz").dataobj)
    original = nibabel.load(Path(nibabel.__file__).parent / "tests" / "data" / "reoriented_anat_moved.nii")
    assert_reads_as(folder / "dim4_zero.nii", original.dataobj, nibabel.load(folder / "dim4_zero.nii").affine)


def test_a_hand_written_metaimage_is_read_as_simpleitk_reads_it(tmp_path):
    (tmp_path / "a b.raw").write_bytes(b"12345" + VOXELS.astype(">i2").tobytes(order="F"))
    (tmp_path / "a.mhd").write_text(
        "NDims = 3\nDimSize = 7 9 8\nElementSize = 1 2 3\nPosition = 4 5 6\nOrientation = 0 1 0 0 0 1 1 0 0\n"
        "ElementByteOrderMSB = True\nHeaderSize = 5\nElementType = MET_SHORT\nElementDataFile = a b.raw\n"
    )
    assert_reads_as(tmp_path / "a.mhd", affine=itk_affine(tmp_path / "a.mhd"))


@pytest.mark.parametrize("suffix", [".nii", ".nrrd"])
def test_a_fourth_axis_of_one_is_dropped(tmp_path, suffix):
    if suffix == ".nii":
        save(tmp_path / "a.nii", VOXELS[..., None], AFFINE)
    else:
        header = nrrd_header(AFFINE)
        header["space directions"] = np.vstack([header["space directions"], [np.nan] * 3])
        nrrd.write(str(tmp_path / "a.nrrd"), VOXELS[..., None], header)
    assert_reads_as(tmp_path / f"a{suffix}")


def test_a_qform_alone_places_the_scan(tmp_path, grid_kind):
    affine = centred_grid(grid_kind, VOXELS.shape, 2.0).index2world
    assert_reads_as(save_with_forms(tmp_path / "a.nii", VOXELS, qform=affine), affine=affine)


@pytest.mark.parametrize("with_qform", [False, True])
def test_a_sheared_sform_is_kept_without_a_warning(tmp_path, with_qform):
    sheared = AFFINE @ np.array([[1, 0.2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    path = save_with_forms(tmp_path / "a.nii", VOXELS, sform=sheared, qform=sheared if with_qform else None)
    assert_reads_as(path, affine=sheared)


@pytest.mark.parametrize(
    ("change", "warning"),
    [(np.diag([-1, 1, 1, 1]), "mirror image"), (np.eye(4) + 12 * np.eye(4, k=3), "12.0 mm apart")],
)
def test_where_the_forms_disagree_the_sform_wins_with_a_warning(tmp_path, change, warning):
    assert_reads_as(save_with_forms(tmp_path / "a.nii", VOXELS, sform=AFFINE, qform=change @ AFFINE), warning=warning)


def test_an_sform_of_zeros_gives_way_to_the_qform(tmp_path):
    path = save_with_forms(tmp_path / "a.nii", VOXELS, sform=np.zeros((4, 4)), qform=AFFINE)
    assert_reads_as(path, warning="invalid sform")


def test_without_forms_the_guess_is_nibabels_and_python_is_warned(tmp_path):
    path = save_with_forms(tmp_path / "a.nii", VOXELS, zooms=(1, 2, 3))
    assert_reads_as(path, affine=nibabel.load(path).affine, warning="left and right are a guess")
    with pytest.warns(UserWarning, match="left and right are a guess"):
        read_scan(path)


@pytest.mark.parametrize("kind", ["plain", "with an origin", "with a .mat"])
def test_analyze_is_placed_as_spm_does_with_a_warning(tmp_path, kind):
    path = tmp_path / "a.hdr"
    image = (nibabel.AnalyzeImage if kind == "plain" else nibabel.Spm2AnalyzeImage)(VOXELS, AFFINE)
    if kind == "with an origin":
        image.header["origin"][:3] = (2, 3, 4)
    image.to_filename(path)
    if kind != "with a .mat":
        (tmp_path / "a.mat").unlink(missing_ok=True)
    assert_reads_as(path, affine=nibabel.load(path).affine, warning="left and right are a guess")


@pytest.mark.parametrize(("nifti_unit", "nrrd_unit", "factor"), [("meter", "m", 1e-3), ("micron", "microns", 1e3)])
def test_a_named_unit_is_converted_to_millimetres(tmp_path, nifti_unit, nrrd_unit, factor):
    affine = np.diag([factor] * 3 + [1]) @ AFFINE
    assert_reads_as(save_with_forms(tmp_path / "a.nii", VOXELS, sform=affine, qform=affine, unit=nifti_unit))
    nrrd.write(str(tmp_path / "a.nrrd"), VOXELS, nrrd_header(affine) | {"space units": [nrrd_unit] * 3})
    assert_reads_as(tmp_path / "a.nrrd")


def test_a_metaimages_named_unit_is_converted_though_simpleitk_ignores_it(tmp_path):
    in_centimetres = np.diag([0.1, 0.1, 0.1, 1]) @ AFFINE
    path = save(tmp_path / "a.mhd", VOXELS, in_centimetres)
    path.write_text(path.read_text().replace("DimSize", "DistanceUnits = cm\nDimSize"))
    assert_reads_as(path)
    np.testing.assert_allclose(itk_affine(path), in_centimetres)


@pytest.mark.parametrize("suffix", [".nii", ".nrrd", ".mha", ".mgz"])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_head_in_an_unnamed_wrong_unit_is_refused(tmp_path, suffix, factor):
    assert_refused(save(tmp_path / f"a{suffix}", VOXELS, np.diag([25 * factor] * 3 + [1])), "wrong unit")


def test_nan_and_infinity_become_background_and_negative_values_stay(tmp_path):
    voxels = VOXELS - 50.0
    expected = voxels.copy()
    voxels[0, 0, :4], expected[0, 0, :4] = (np.nan, np.inf, -np.inf, 1e300), 0
    assert_reads_as(save(tmp_path / "a.nii", voxels, AFFINE), expected)


@pytest.mark.parametrize(
    ("voxels", "cause"),
    [
        (some_voxels((7, 9, 8, 2)), "4D: it holds 2 volumes"),
        (some_voxels((7, 9, 8, 1, 3)), "4D"),
        (some_voxels((7, 9, 1)), "single 2D slice"),
        (some_voxels((7, 1, 9)), "single 2D slice"),
        (some_voxels((7, 9)), "single 2D slice"),
        (VOXELS.astype(np.complex64), "complex"),
        (np.zeros(VOXELS.shape, [("R", "u1"), ("G", "u1"), ("B", "u1")]), "RGB"),
        (VOXELS * 0, "every voxel is 0"),
        (VOXELS * 0 + 7, "every voxel is 7"),
        (VOXELS * np.nan, "every voxel is NaN"),
    ],
)
def test_what_is_no_3d_greyscale_picture_is_refused(tmp_path, voxels, cause):
    assert_refused(save(tmp_path / "a.nii.gz", voxels, AFFINE), cause)


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
def test_vector_and_4d_images_of_simpleitk_are_refused(tmp_path, suffix):
    for is_vector in (True, False):
        sitk.WriteImage(sitk.GetImageFromArray(some_voxels((7, 9, 8, 3)), is_vector), str(tmp_path / f"a{suffix}"))
        assert_refused(tmp_path / f"a{suffix}", "4D|RGB")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_truncated_file_is_refused(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", VOXELS, AFFINE)
    data = next((file for file in tmp_path.iterdir() if file != path), path)
    data.write_bytes(data.read_bytes()[:-60])
    assert_refused(path, "truncated")


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha", ".mgz"])
def test_one_wrong_byte_in_compressed_data_is_noticed(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", some_voxels((20, 20, 20)), AFFINE)
    content = path.read_bytes()
    for at in range(len(content) - 2000, len(content) - 100, 100):
        path.write_bytes(content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :])
        assert_refused(path, "damaged|truncated")


@pytest.mark.parametrize("suffix", [".hdr", ".nhdr", ".mhd"])
def test_a_header_without_its_data_file_is_refused(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", VOXELS, AFFINE)
    next(file for file in tmp_path.iterdir() if file != path).unlink()
    assert_refused(path, "missing|does not exist")


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha", ".mgz", ".dcm", ".png"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<html>Sign in</html>" * 50, "is not an? "),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 1\n", "git lfs pull"),
        (b"/annex/objects/MD5E-s1--00.nii.gz\n", "git annex get"),
        (b"../../.git/annex/objects/a/b/MD5E-s1--00.nii.gz", "git annex get"),
    ],
)
def test_what_is_not_an_image_is_refused_with_its_cause(tmp_path, suffix, content, cause):
    (tmp_path / f"a{suffix}").write_bytes(content)
    assert_refused(tmp_path / f"a{suffix}", cause)


def test_a_missing_file_and_a_folder_without_dicom_are_refused(tmp_path):
    assert_refused(tmp_path / "a.nii", "does not exist")
    assert_refused(tmp_path, "holds no DICOM images")


@pytest.mark.skipif(sys.platform != "linux", reason="needs symbolic links, pipes and names that are not UTF-8")
def test_dangling_links_pipes_and_undecodable_names_are_handled(tmp_path):
    (tmp_path / "a.nii").symlink_to("../.git/annex/objects/a/b")
    assert_refused(tmp_path / "a.nii", "git annex get")
    os.mkfifo(tmp_path / "b.nii")
    assert_refused(tmp_path / "b.nii", "not a plain file")
    path = save_with_forms(tmp_path / "c.nii", VOXELS, sform=AFFINE, qform=np.eye(4))
    assert_reads_as(path.rename(tmp_path / os.fsdecode(b"caf\xe9.nii")), warning="disagree")


def test_an_mgh_without_valid_geometry_is_coronal_as_in_freesurfer(tmp_path):
    path = save(tmp_path / "a.mgh", VOXELS, AFFINE)
    content = bytearray(path.read_bytes())
    struct.pack_into(">h", content, 28, 0)
    path.write_bytes(content)
    coronal = [[-1, 0, 0, 3.5], [0, 0, 1, -4], [0, -1, 0, 4.5], [0, 0, 0, 1]]
    assert_reads_as(path, affine=coronal, warning="left and right are a guess")


@pytest.mark.real
def test_real_heads_are_read_as_nibabel_reads_them(data):
    paths = sorted((data / "heads").glob("*.mgz"))
    assert len(paths) == 4
    for path in paths:
        image = nibabel.load(path)
        assert_reads_as(path, np.asarray(image.dataobj).reshape(image.shape[:3]), image.affine)
