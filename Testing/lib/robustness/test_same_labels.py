"""However a scan is stored or framed, it gets the labels of the clean file, on its own grid."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib import segment
from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.cli.main import main
from support.dicom_files import PATIENT_ID, PATIENT_NAME, write_series
from support.faults import contents
from support.image_files import Warnings, itk_affine, nibabel_voxels, save, save_with_forms

SAME = 0.99
ATLASES = ["01", "02"]


def mean_dice(result, reference):
    ids = np.unique(reference)[1:]
    return np.mean(
        [2 * np.sum((result == i) & (reference == i)) / (np.sum(result == i) + np.sum(reference == i)) for i in ids]
    )


def moved(index_offset):
    return nibabel.affines.from_matvec(np.eye(3), index_offset)


def turned(degrees, axis="x"):
    return nibabel.affines.from_matvec(Rotation.from_euler(axis, degrees, degrees=True).as_matrix())


class Clean:
    """A scan, its true labels, and the labels that it gets."""

    def __init__(self, scan, truth, library, **options):
        self.library, self.options = library, {"only": ATLASES, "threads": 1} | options
        self.voxels, self.affine = nibabel_voxels(scan).astype(np.float32), nibabel.load(scan).affine
        self.truth = nibabel_voxels(truth)
        self.labels = self.label(scan)
        self.dice = mean_dice(self.labels, self.truth)

    def segment(self, path, **options):
        return segment(path, self.library, progress=Warnings(), **self.options | options)

    def label(self, path, **options):
        return self.segment(path, **options).labels.voxels


@pytest.fixture(scope="module")
def clean(phantom):
    clean = Clean(phantom.scan, phantom.truth, phantom.library)
    assert clean.dice > 0.8
    return clean


def test_axis_order_origin_unit_byte_order_and_name_change_no_label_and_the_output_overlays(clean, tmp_path):
    order = [[2, -1], [0, 1], [1, -1]]
    image = nibabel.Nifti1Image(clean.voxels, moved([400, -250, 600]) @ clean.affine).as_reoriented(order)
    header = nibabel.Nifti1Header(endianness=">")
    header.set_xyzt_units("micron")
    header.set_data_dtype(np.int16)  # which makes nibabel use scl_slope
    path = tmp_path / "-Jos\u00e9 \u8111.v1.NII.GZ"
    nibabel.Nifti1Image(
        image.get_fdata()[..., None] / 777, np.diag([1e3, 1e3, 1e3, 1]) @ image.affine, header
    ).to_filename(path)
    clean.segment(path).write(tmp_path / "-r\u00e9sultat \u8111")
    output = (tmp_path / "-r\u00e9sultat \u8111" / "labels.nii.gz").rename(tmp_path / "labels.nii.gz")
    assert mean_dice(nibabel_voxels(output), nibabel.apply_orientation(clean.labels, order)) >= SAME
    np.testing.assert_array_equal(nibabel.load(output).affine, nibabel.load(path).affine)
    np.testing.assert_allclose(itk_affine(output), image.affine, atol=1e-3)


def test_a_dicom_series_gets_the_same_labels_and_no_output_names_the_patient(clean, tmp_path, capsys):
    folder = tmp_path / f"{PATIENT_NAME}_{PATIENT_ID}"
    paths = write_series(folder, clean.voxels, clean.affine, number=5)
    write_series(folder, clean.voxels[::2, ::2, ::2], clean.affine, number=2)
    paths[0].with_name("README").write_text("stray")
    command = ["segment", str(folder), "--atlases", str(clean.library), "-o", str(tmp_path / "out"), "--only", *ATLASES]
    assert main(command) == 2
    assert "--series 5" in capsys.readouterr().err
    assert main([*command, "--series", "5", "--threads", "1"]) == 0
    assert mean_dice(nibabel_voxels(tmp_path / "out" / "labels.nii.gz"), clean.labels) >= SAME
    written = b"".join(contents(tmp_path / "out").values())
    assert not any(word.encode() in written for word in (PATIENT_NAME[:5], PATIENT_ID))


def test_a_0_to_1_range_with_nan_around_it_and_wide_padding_changes_no_label(clean, tmp_path):
    voxels = np.where(clean.voxels > 0, clean.voxels / clean.voxels.max(), np.nan)
    voxels[0, 0, :2] = np.inf, -np.inf
    padded = np.pad(voxels, [(40, 3), (0, 55), (21, 30)])
    labels = clean.label(save(tmp_path / "a.nrrd", padded, clean.affine @ moved([-40, 0, -21])))
    assert mean_dice(labels, np.pad(clean.labels, [(40, 3), (0, 55), (21, 30)])) >= SAME


def test_a_tight_crop_changes_no_label(clean, tmp_path):
    box = ndimage.find_objects((clean.voxels > 0).astype(int))[0]
    path = save(
        tmp_path / "a.mgz", clean.voxels[box].astype(np.uint16), clean.affine @ moved([part.start for part in box])
    )
    assert mean_dice(clean.label(path), clean.labels[box]) >= SAME


def test_an_offset_into_negative_values_changes_no_label(clean, tmp_path):
    assert mean_dice(clean.label(save(tmp_path / "a.mha", clean.voxels - 1024, clean.affine)), clean.labels) >= SAME


def test_a_few_extreme_voxels_change_no_label(clean, tmp_path):
    voxels = clean.voxels.copy()
    inside = np.random.default_rng(0).choice(np.argwhere(clean.truth), 4)
    voxels[tuple(inside.T)] = 1e9, 3e38, 1e6, -1e9
    voxels[1, 1, 1], voxels[-2, 3, -4] = 1e7, -1e7
    assert mean_dice(clean.label(save(tmp_path / "a.nii", voxels, clean.affine)), clean.labels) >= SAME


def test_a_sheared_sform_that_disagrees_with_the_qform_changes_no_label_and_is_reported(clean, tmp_path):
    sheared = clean.affine + 0.003 * np.eye(4, k=1)
    result = clean.segment(
        save_with_forms(tmp_path / "a.nii", clean.voxels, sform=sheared, qform=turned(90) @ clean.affine)
    )
    assert mean_dice(result.labels.voxels, clean.labels) >= SAME
    assert any("qform and an sform that disagree" in text for text in result.record["warnings"])


def test_analyze_runs_and_warns_of_the_sides(clean, tmp_path):
    nibabel.AnalyzeImage(clean.voxels[::-1], clean.affine).to_filename(tmp_path / "a.hdr")
    result = clean.segment(tmp_path / "a.hdr")
    assert mean_dice(result.labels.voxels[::-1], clean.labels) >= SAME
    assert any("left and right are a guess" in text for text in result.record["warnings"])


@pytest.mark.parametrize("axis", "xyz")
def test_a_tilt_of_30_degrees_costs_at_most_two_hundredths_of_dice(clean, tmp_path, axis):
    path = save(tmp_path / "a.nii", clean.voxels, turned(30, axis) @ clean.affine)
    assert mean_dice(clean.label(path), clean.truth) >= clean.dice - 0.02


def test_voxels_of_half_the_size_are_labelled_at_least_as_well_as_by_enlarging_the_coarse_labels(clean, tmp_path):
    fine = phantom_subject(0, spacing_mm=1.5)
    labels = clean.label(save(tmp_path / "a.nii", fine.scan.voxels, fine.scan.grid.index2world))
    enlarged = clean.labels.repeat(2, axis=0).repeat(2, axis=1).repeat(2, axis=2)
    assert mean_dice(labels, fine.labels.voxels) >= mean_dice(enlarged, fine.labels.voxels) > 0.8


def test_a_long_neck_changes_no_label(clean, tmp_path):
    """With the whole library, since the stripping template is made from it."""
    head = phantom_subject(0, spacing_mm=3, skull=True)
    voxels, affine = head.scan.voxels, head.scan.grid.index2world
    expected = clean.label(save(tmp_path / "a.nii", voxels, affine), only=())
    assert mean_dice(expected, head.labels.voxels) >= clean.dice - 0.05
    longer = np.pad(voxels, [(0, 0), (0, 0), (40, 0)], mode="edge")
    labels = clean.label(save(tmp_path / "b.nii", longer, affine @ moved([0, 0, -40])), only=())
    assert mean_dice(labels, np.pad(expected, [(0, 0), (0, 0), (40, 0)])) >= SAME


def test_a_slab_is_labelled_where_it_covers_and_cut_structures_are_flagged(clean, tmp_path):
    thalamus_top = np.nonzero(np.isin(clean.truth, (10, 49)))[2].max()
    slab = np.s_[:, :, thalamus_top - 16 : thalamus_top + 4]
    result = clean.segment(save(tmp_path / "a.nii", clean.voxels[slab], clean.affine @ moved([0, 0, slab[2].start])))
    assert mean_dice(result.labels.voxels, clean.truth[slab]) >= mean_dice(clean.labels[slab], clean.truth[slab]) - 0.05
    flags = {row.name: row.flag for row in result.structures}
    assert "ok" not in (flags["Left Cortex"], flags["Right White Matter"], flags["Brain Stem"])
    assert flags["Left Thalamus"] == flags["Right Thalamus"] == "ok"


@pytest.fixture(scope="module")
def real(data):
    """One of the hippocampus crops: a real scan at 1 mm that is small enough to label many times."""
    scan = sorted((data / "hippocampus" / "test" / "images").iterdir())[0]
    library = data / "hippocampus" / "atlases"
    only = [path.name.split(".")[0] for path in sorted((library / "images").iterdir())[:5]]
    real = Clean(scan, scan.parent.with_name("labels") / scan.name, library, only=only)
    assert real.dice > 0.75
    return real


@pytest.mark.real
def test_a_real_scan_stored_another_way_gets_the_same_labels(real, tmp_path):
    order = [[1, -1], [2, -1], [0, 1]]
    image = nibabel.Nifti1Image(real.voxels / real.voxels.max(), moved([300, 0, -200]) @ real.affine).as_reoriented(
        order
    )
    labels = real.label(save(tmp_path / "a.mgz", image.get_fdata(dtype=np.float32), image.affine))
    assert mean_dice(labels, nibabel.apply_orientation(real.labels, order)) >= SAME


@pytest.mark.real
def test_slices_of_3_mm_cost_at_most_six_hundredths_of_dice(real, tmp_path):
    depth = real.voxels.shape[2] // 3 * 3
    thick = real.voxels[:, :, :depth].reshape(*real.voxels.shape[:2], -1, 3).mean(axis=3)
    path = save(tmp_path / "a.nii", thick, real.affine @ moved([0, 0, 1]) @ np.diag([1, 1, 3, 1]))
    assert mean_dice(real.label(path), real.truth[:, :, 1:depth:3]) >= real.dice - 0.06
