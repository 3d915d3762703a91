import nibabel
import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.placement import placed_like
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from support.grids import centred_grid
from support.image_files import (
    SUFFIXES,
    Warnings,
    itk_affine,
    nibabel_voxels,
    nrrd_header,
    save,
    save_with_forms,
    some_voxels,
)

VOXELS = some_voxels((7, 9, 20))
AFFINE = centred_grid("oblique", VOXELS.shape, 2.0, centre=(30, -200, 45)).index2world
SHEARED = AFFINE @ np.array([[1, 0.02, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
ELSEWHERE = centred_grid("lps", VOXELS.shape, 1.5).index2world
METRES, MICRONS = (np.diag([factor] * 3 + [1]) @ AFFINE for factor in (1e-3, 1e3))
FORMS = {
    "sform alone": {"sform": AFFINE},
    "qform alone": {"qform": AFFINE},
    "rounded": {"sform": AFFINE.round(3), "qform": AFFINE},
    "sheared": {"sform": SHEARED, "qform": SHEARED},
    "aligned sform disagrees": {"sform": AFFINE, "qform": ELSEWHERE},
    "scanner sform disagrees": {"sform": AFFINE, "qform": ELSEWHERE, "sform_code": 1},
    "stale pixdim": {"sform": AFFINE, "zooms": (1, 1, 1)},
    "unset": {"zooms": (1, 2, 3)},
    "metres": {"sform": METRES, "qform": METRES, "unit": "meter"},
    "microns": {"sform": MICRONS, "qform": MICRONS, "unit": "micron"},
}


def outputs_of(path):
    scan = read_scan(path, progress=Warnings())
    outputs = path.with_name("labels.nii.gz"), path.with_name("labels.nrrd")
    for output in outputs:
        write_volume(LabelMap(VOXELS, scan.grid), output)
    np.testing.assert_array_equal(nibabel_voxels(outputs[0]), VOXELS)
    np.testing.assert_array_equal(nrrd.read(str(outputs[1]))[0], VOXELS)
    assert read_label_map(outputs[0], progress=Warnings()).grid.matches(scan.grid)
    assert placed_like(read_label_map(outputs[1]), scan.grid).grid.matches(scan.grid, tolerance_mm=0.05)
    return outputs


def assert_overlays(path):
    nifti, as_nrrd = outputs_of(path)
    if path.suffix not in (".nrrd", ".nhdr", ".mha", ".mhd"):
        np.testing.assert_allclose(nibabel.load(nifti).affine, nibabel.load(path).affine, atol=1e-4)
    in_itk = AFFINE if path.suffix in (".mgz", ".mgh") else itk_affine(path)
    np.testing.assert_allclose(itk_affine(nifti), in_itk, atol=1e-4)
    np.testing.assert_allclose(itk_affine(as_nrrd), in_itk, atol=1e-4)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_outputs_overlay_an_input_of_any_format(tmp_path, suffix):
    assert_overlays(save(tmp_path / f"a{suffix}", VOXELS, AFFINE))


@pytest.mark.parametrize("kind", FORMS)
def test_outputs_overlay_their_input_in_nibabel_and_simpleitk_whatever_its_forms(tmp_path, kind):
    assert_overlays(save_with_forms(tmp_path / "a.nii", VOXELS, **FORMS[kind]))


@pytest.mark.parametrize("kind", [nibabel.AnalyzeImage, nibabel.Spm2AnalyzeImage])
def test_outputs_overlay_analyze_though_nibabel_and_simpleitk_place_it_apart(tmp_path, kind):
    kind(VOXELS, AFFINE).to_filename(tmp_path / "a.hdr")
    assert_overlays(tmp_path / "a.hdr")


def test_outputs_of_a_sheared_scan_that_simpleitk_refuses_open_in_it(tmp_path):
    nifti, _ = outputs_of(save_with_forms(tmp_path / "a.nii", VOXELS, sform=SHEARED))
    np.testing.assert_allclose(nibabel.load(nifti).affine, SHEARED, atol=1e-4)
    np.testing.assert_allclose(itk_affine(nifti), SHEARED, atol=0.03)


def test_a_nrrd_in_metres_gives_a_nifti_in_millimetres_and_a_nrrd_that_overlays_in_slicer(tmp_path):
    nrrd.write(str(tmp_path / "a.nrrd"), VOXELS, nrrd_header(METRES) | {"space units": ["m"] * 3})
    grid = read_scan(tmp_path / "a.nrrd").grid
    for name in ("b.nii", "b.nrrd"):
        write_volume(LabelMap(VOXELS, grid), tmp_path / name)
    np.testing.assert_allclose(nibabel.load(tmp_path / "b.nii").affine, AFFINE, atol=1e-4)
    np.testing.assert_allclose(itk_affine(tmp_path / "b.nrrd"), itk_affine(tmp_path / "a.nrrd"), atol=1e-9)


def test_cropped_labels_drawn_in_slicer_on_a_scan_with_two_placements_find_their_voxels(tmp_path):
    path = save_with_forms(tmp_path / "a.nii", VOXELS, **FORMS["aligned sform disagrees"])
    grid, box = read_scan(path, progress=Warnings()).grid, np.s_[1:5, 2:6, 3:9]
    drawn = LabelMap(VOXELS, Grid(VOXELS.shape, itk_affine(path))).cropped(box)
    assert not drawn.grid.matches(grid.cropped(box))
    assert placed_like(drawn, grid).grid.matches(grid.cropped(box))
    unrelated = LabelMap(VOXELS, centred_grid("ras", VOXELS.shape, 0.7))
    assert placed_like(unrelated, grid) is unrelated


def test_the_qform_equals_the_sform_for_any_rotation_and_flip(tmp_path):
    rng = np.random.default_rng(0)
    for rotation in [*Rotation.random(30, random_state=rng).as_matrix(), *Rotation.create_group("O").as_matrix()]:
        affine = np.eye(4)
        affine[:3] = np.c_[rotation * rng.uniform(0.5, 3, 3) * rng.choice([-1, 1], 3), rng.normal(0, 99, 3)]
        write_volume(Scan(VOXELS, Grid(VOXELS.shape, affine)), tmp_path / "a.nii")
        header = nibabel.load(tmp_path / "a.nii").header
        np.testing.assert_allclose(header.get_sform(), affine, atol=1e-4)
        np.testing.assert_allclose(header.get_qform(), affine, atol=3e-3)


@pytest.mark.parametrize(("largest", "dtype"), [(255, "uint8"), (2035, "int16"), (614454277, "int32")])
def test_ids_are_written_exactly_in_a_type_that_every_tool_reads(tmp_path, largest, dtype):
    ids = np.where(VOXELS > 60, np.uint32(largest), 0)
    write_volume(LabelMap(ids, Grid(ids.shape, AFFINE)), tmp_path / "a.nii.gz")
    assert nibabel_voxels(tmp_path / "a.nii.gz").dtype == dtype
    np.testing.assert_array_equal(nibabel_voxels(tmp_path / "a.nii.gz"), ids)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd"])
def test_the_same_voxels_give_the_same_bytes_whatever_their_type_order_or_name(tmp_path, suffix):
    grid = Grid(VOXELS.shape, AFFINE)
    write_volume(LabelMap(VOXELS, grid), tmp_path / f"a{suffix}")
    write_volume(LabelMap(np.asfortranarray(VOXELS, np.int64), grid), tmp_path / f"b{suffix}")
    content = (tmp_path / f"a{suffix}").read_bytes()
    assert content == (tmp_path / f"b{suffix}").read_bytes()
    assert content[content.index(b"\x1f\x8b") :][4:8] == bytes(4)  # gzip's time stamp


def test_an_unknown_extension_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Use \.nii\.gz"):
        write_volume(Scan(VOXELS, Grid(VOXELS.shape, AFFINE)), tmp_path / "a.png")
    assert not list(tmp_path.iterdir())
