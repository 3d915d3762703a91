import json
import shutil

import nibabel
import numpy as np
import pytest
import slicer
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib import InputError, Settings, SettingsError, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegSlicer.nodes.geometry import resample, transform_between
from MultiAtlasSegSlicer.nodes.tables import table_rows
from MultiAtlasSegSlicer.nodes.volumes import node_labels
from slicer_module import quick, scenes
from support import libraries


def voxels_of(path):
    return np.asarray(nibabel.load(path).dataobj)


def test_a_flipped_oblique_transformed_volume_gets_the_labels_of_its_file(logic, phantom, tmp_path):
    """The node is stored with other axes and tilted, and its parent transform brings it back to where the file lies."""
    image = nibabel.load(phantom.scan)
    expected = segment(phantom.scan, phantom.library, **quick.options())
    axes = [[2, -1], [0, 1], [1, 1]]
    stored = image.as_reoriented(axes)
    tilt = nibabel.affines.from_matvec(
        Rotation.from_euler("xyz", [70, -40, 160], degrees=True).as_matrix(), [9, -80, 4]
    )
    scan = scenes.volume_node(stored.get_fdata(dtype=np.float32), tilt @ stored.affine, "T1")
    scan.SetAndObserveTransformNodeID(scenes.linear_transform(np.linalg.inv(tilt)).GetID())

    segmentation = logic.segment(scan, phantom.library, confidence=True, **quick.options())
    own = slicer.util.arrayFromSegmentInternalBinaryLabelmap(segmentation, "Segment_17").T
    np.testing.assert_array_equal(own, nibabel.orientations.apply_orientation(expected.labels.voxels, axes))
    np.testing.assert_allclose(scenes.index2ras(logic.result(segmentation).confidence), tilt @ stored.affine, atol=1e-6)

    scenes.save_and_reload(tmp_path / "scene.mrb")
    result = logic.result(slicer.util.getNode("T1 labels"))
    scan, segmentation = result.scan, result.segmentation
    labels = scenes.like(scenes.exported(segmentation, scan), scan, tilt @ image.affine)
    confidence = scenes.like(slicer.util.arrayFromVolume(result.confidence).T, result.confidence, tilt @ image.affine)
    np.testing.assert_array_equal(labels, expected.labels.voxels)
    np.testing.assert_allclose(confidence, expected.confidence.voxels, atol=1e-3)
    for node in (segmentation, result.confidence):
        assert node.GetTransformNodeID() == scan.GetTransformNodeID() is not None
    names = {segment.GetLabelValue(): segment.GetName() for segment in scenes.segments(segmentation)}
    assert names == {label.id: label.name for label in PHANTOM_TABLE}
    volumes = {row["label"]: row["volume_mm3"] for row in table_rows(result.table)}
    assert volumes == pytest.approx({n: 27 * (expected.labels.voxels == n).sum() for n in names}, rel=1e-5)
    assert result.record["settings"]["registration"]["method"] == "affine"


def test_a_bent_volume_gets_labels_on_its_own_voxels_and_the_volumes_that_are_shown(logic, phantom):
    scan = scenes.load_volume(phantom.scan)
    bend = scenes.bending_transform(130, (5, -4, 3))
    bend.SetAndObserveTransformNodeID(scenes.linear_transform(np.diag([1.1, 1.1, 1.1, 1])).GetID())
    scan.SetAndObserveTransformNodeID(bend.GetID())
    options = quick.options(registration__method="local-correlation")
    segmentation = logic.segment(scan, phantom.library, **options)
    assert segmentation.GetTransformNodeID() == bend.GetID()
    found = slicer.util.arrayFromSegmentInternalBinaryLabelmap(segmentation, "Segment_17").T
    assert scenes.mean_dice(found, voxels_of(phantom.truth)) > 0.8
    total_mm3 = sum(row["volume_mm3"] for row in table_rows(logic.result(segmentation).table))
    assert total_mm3 == pytest.approx(27 * np.count_nonzero(found) * 1.1**3, rel=0.03)


def test_huge_ids_and_hostile_names_come_through_and_go_back_into_the_library(logic, phantom, tmp_path):
    library = tmp_path / "-my atlases é海"
    atlas, truth = nibabel.load(phantom.library / "labels" / "01.nii.gz"), voxels_of(phantom.truth)
    ids = np.asarray(atlas.dataobj)
    libraries.save(
        library / "labels" / "01.nii.gz", np.select([ids == 8, ids == 47], [614454277, 7]).astype("i4"), atlas.affine
    )
    (library / "images").mkdir()
    shutil.copy(phantom.library / "images" / "01.nii.gz", library / "images")
    (library / "labels.tsv").write_text("index\tname\n7\t=1+1\n614454277\t<script>海\n", "utf-8")
    scan = scenes.load_volume(phantom.scan)

    segmentation = logic.segment(scan, library, **quick.options())
    assert [segment.GetName() for segment in scenes.segments(segmentation)] == ["=1+1", "<script>海"]
    rows = table_rows(logic.result(segmentation).table)
    assert [(row["label"], row["name"]) for row in rows] == [(7, "=1+1"), (614454277, "<script>海")]
    found = scenes.exported(segmentation, scan, [7, 614454277])
    assert scenes.mean_dice(found, np.select([truth == 8, truth == 47], [614454277, 7])) > 0.8

    logic.add_atlas(library, scan, segmentation, name="-new")
    np.testing.assert_array_equal(voxels_of(library / "labels" / "-new.nii.gz"), found)


def test_a_painted_segmentation_is_added_by_name_where_it_is_shown(logic, tmp_path):
    library = libraries.write_library(tmp_path / "library")
    image, labels = libraries.blocks(3)
    scan, shift = scenes.volume_node(image, libraries.AFFINE), nibabel.affines.from_matvec(np.eye(3), [5, 6, 7])
    scan.SetAndObserveTransformNodeID(scenes.linear_transform(shift).GetID())
    drawn = scenes.painted(scan, {"core": labels == 2035, "right_lobe": labels == 9, "Left Lobe": labels == 4})
    logic.add_atlas(library, scan, drawn, name="c")
    for folder, expected in (("images", image), ("labels", labels)):
        added = nibabel.load(library / folder / "c.nii.gz")
        np.testing.assert_array_equal(added.dataobj, expected)
        np.testing.assert_allclose(added.affine, shift @ libraries.AFFINE)


def test_compare_matches_segments_by_name_and_a_label_map_by_id(logic):
    image, labels = libraries.blocks()
    scan = scenes.volume_node(image, libraries.AFFINE)
    core, lobe = labels == 2035, labels == 4
    half = core & (np.indices(core.shape)[0] < 10)
    result = scenes.painted(scan, {"Lobe": lobe, "Core": core}, "Result")
    by_name = logic.compare(result, scenes.painted(scan, {"Core": half, "Lobe": lobe}))
    assert {row["name"]: row["dice"] for row in table_rows(by_name)} == pytest.approx(
        {"Lobe": 1, "Core": 2 / 3}, abs=1e-4
    )
    values = [segment.GetLabelValue() for segment in scenes.segments(result)]
    label_map = scenes.volume_node(
        np.select([lobe, half], values).astype("u1"), libraries.AFFINE, kind="vtkMRMLLabelMapVolumeNode"
    )
    assert [row["dice"] for row in table_rows(logic.compare(result, label_map))] == pytest.approx([1, 2 / 3], abs=1e-4)


def test_a_refusal_has_the_message_of_the_library_and_changes_no_node(logic, phantom):
    scan = scenes.load_volume(phantom.scan)
    output = scenes.painted(scan, {"Corrected": voxels_of(phantom.truth) == 17})
    far = scenes.volume_node(np.ones((20, 20, 20), np.uint8), np.eye(4) + np.eye(4, k=3) * 900, "Far mask")
    before = scenes.snapshot()
    with pytest.raises(InputError, match=r"no structure 'Hipocampus'\. Nearest: .*Hippocampus"):
        logic.segment(scan, phantom.library, structures=["Hipocampus"], output=output, **quick.options())
    with pytest.raises(InputError, match=r"^'Far mask'.* does not overlap the scan"):
        logic.segment(scan, phantom.library, mask=far, output=output, **quick.options())
    with pytest.raises(SettingsError, match="unknown recipe 'fats'"):
        logic.segment(scan, phantom.library, settings="fats", output=output)
    with pytest.raises(InputError, match="nowhere does not exist"):
        logic.segment(scan, "nowhere", output=output)
    with pytest.raises(InputError, match=r"output\.transforms writes files"):
        logic.segment(scan, phantom.library, **quick.options(output__transforms=True))
    assert scenes.snapshot() == before


def test_a_second_run_leaves_nothing_of_the_first_but_its_own_inputs(logic, phantom):
    scan = scenes.load_volume(phantom.scan)
    brain = scenes.painted(scan, {"Brain": voxels_of(phantom.truth) > 0})
    segmentation = logic.segment(scan, phantom.library, confidence=True, mask=brain, **quick.options())
    mask = logic.result(segmentation).images["Brain mask"]
    again = logic.segment(
        scan, phantom.library, output=segmentation, mask=mask, structures="Brain Stem", **quick.options()
    )
    assert again is segmentation
    assert [segment.GetName() for segment in scenes.segments(segmentation)] == ["Brain Stem"]
    assert slicer.mrmlScene.IsNodePresent(mask) and mask not in logic.result(segmentation).images.values()
    assert slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode") == [scan]
    assert [len(table_rows(node)) for node in slicer.util.getNodesByClass("vtkMRMLTableNode")] == [2, 1]  # with totals


def test_a_head_with_a_mask_and_a_second_channel_gives_its_mask_and_tissues(logic, phantom, tmp_path):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    for number in range(1, 6):
        second = phantom_subject(number, spacing_mm=3, contrast="t2").scan
        libraries.save(library / "images2" / f"{number:02d}.nii.gz", second.voxels, second.grid.index2world)
    head, t2 = (phantom_subject(0, spacing_mm=3, contrast=contrast, skull=True) for contrast in ("t1", "t2"))
    scan = scenes.volume_node(head.scan.voxels, head.scan.grid.index2world)
    moved = nibabel.affines.from_matvec(np.eye(3), [60, 0, 0])
    second = scenes.volume_node(t2.scan.voxels, moved @ t2.scan.grid.index2world, "T2")
    second.SetAndObserveTransformNodeID(scenes.linear_transform(np.linalg.inv(moved)).GetID())
    mask = scenes.painted(scan, {"Brain": head.brain_mask.voxels > 0})

    options = quick.options(tissues__classify=True, preparation__skull_stripping="auto")
    segmentation = logic.segment(scan, library, mask=mask, second_channel=second, folder=tmp_path / "out", **options)
    result = logic.result(segmentation)
    assert set(json.loads((tmp_path / "out" / "run.json").read_text())["inputs"]) >= {"mask", "second_channel"}
    np.testing.assert_array_equal(scenes.exported(result.images["Brain mask"], scan), head.brain_mask.voxels)
    tissues = scenes.exported(result.images["Tissue classes"], scan)
    assert scenes.segments(result.images["Tissue classes"])[2].GetName() == "White matter"
    assert (tissues[np.isin(head.labels.voxels, (2, 41))] == 3).mean() > 0.8
    assert len(table_rows(result.parts["Tissue volumes"])) > len(PHANTOM_TABLE)


def test_a_saved_transform_puts_its_atlas_on_the_scan_in_slicer(app, phantom, tmp_path):
    options = quick.options(registration__method="local-correlation", output__transforms=True)
    result = segment(phantom.scan, phantom.library, **options)
    result.write(tmp_path / "out")
    transform, storage = (
        slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode"),
        slicer.vtkMRMLTransformStorageNode(),
    )
    storage.SetFileName(str(tmp_path / "out" / "transforms" / "01.h5"))
    assert storage.ReadData(transform)
    atlas = scenes.load_volume(phantom.library / "labels" / "01.nii.gz", "Atlas", "vtkMRMLLabelMapVolumeNode")
    unmoved = slicer.util.arrayFromVolume(atlas).T.copy()
    moved = resample(node_labels(atlas), result.labels.grid, transform_between(None, transform)).voxels
    assert scenes.mean_dice(unmoved, result.labels.voxels) < 0.8 < 0.93 < scenes.mean_dice(moved, result.labels.voxels)


@pytest.mark.real
def test_a_real_scan_gets_the_same_labels_through_nodes_as_from_the_command_line(logic, data, tmp_path):
    path, library = data / "miccai2012/test/images/1003.nii.gz", tmp_path / "library"
    for folder in ("images", "labels"):
        (library / folder).mkdir(parents=True)
        shutil.copy(data / "miccai2012/atlases" / folder / "1000.nii.gz", library / folder)
    shutil.copy(data / "miccai2012/atlases/labels.tsv", library)
    assert main(["segment", str(path), "--atlases", str(library), "-o", str(tmp_path / "out"), "--threads=1"]) == 0
    expected = voxels_of(tmp_path / "out" / "labels.nii.gz")
    assert len(np.unique(expected)) > 130

    scan = scenes.load_volume(path)
    segmentation = logic.segment(scan, library, settings=Settings(), threads=1)
    found = scenes.like(scenes.exported(segmentation, scan), scan, nibabel.load(path).affine)
    np.testing.assert_array_equal(found, expected)
