"""No way of correcting a result ends with the correction gone and nothing asked."""

import shutil

import numpy as np
import pytest
import slicer

from MultiAtlasSegLib import InputError
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.errors import Cancelled
from MultiAtlasSegSlicer.review import Reviewed
from slicer_module import quick, scenes
from support import libraries


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A study of two scans, each with a brain mask."""
    folder = tmp_path_factory.mktemp("corrections")
    library = libraries.write_library(folder / "library", ("01",))
    for seed, name in enumerate("ab", start=1):
        libraries.save(folder / "scans" / f"{name}.nii.gz", libraries.blocks(seed)[0])
    settings = [f"--set={key}={value}" for key, value in quick.VALUES.items()]
    main(["batch", str(folder / "scans"), "--atlases", str(library), "-o", str(folder / "study"), "--quiet", *settings])
    for name in "ab":
        libraries.save(folder / "study" / name / "brain_mask.nii.gz", (libraries.blocks()[1] > 0).astype(np.uint8))
    return folder


@pytest.fixture
def review(logic, finished, tmp_path):
    return logic.review(shutil.copytree(finished, tmp_path / "copy") / "study")


def segmentations():
    return sorted(node.GetName() for node in slicer.util.getNodesByClass("vtkMRMLSegmentationNode"))


def test_what_is_painted_during_a_run_is_not_replaced_by_its_result(logic, finished):
    voxels, labels = libraries.blocks()
    scan = scenes.volume_node(voxels, libraries.AFFINE)
    output = scenes.painted(scan, {"Mine": labels > 0})
    job = logic.start_segment(scan, finished / "library", output=output, **quick.options())
    left = scenes.erase(output, "Mine", scan)
    assert job.wait() is not output and np.count_nonzero(scenes.exported(output, scan)) == left
    assert any("edited during the run" in message.text for message in job.messages)


def test_paint_that_lies_under_a_later_segment_counts_as_a_correction(logic, review):
    result = logic.result(review.open("a"))
    node, first = result.segmentation, result.segmentation.GetSegmentation().GetNthSegmentID(0)
    everything = (scenes.exported(node, result.scan).T > 0).astype(np.uint8)
    node.GetSegmentation().SeparateSegmentLabelmap(first)  # as the Segment Editor does under "Allow overlap"
    slicer.util.updateSegmentBinaryLabelmapFromArray(everything, node, first, result.scan)
    assert review.unsaved and logic.is_stale(node)
    with pytest.raises(InputError, match="overlap: others share voxels with 'Left Lobe'"):
        review.save()


def test_an_edited_mask_outlives_its_result_and_an_untouched_one_does_not(logic, review, tmp_path):
    review.open("a")
    scenes.save_and_reload(tmp_path / "scene.mrb")
    result = logic.result(review.open("b"))
    assert segmentations() == ["b labels", "b labels brain mask"]
    scenes.erase(result.images["Brain mask"], "Brain", result.scan)
    review.open("a")
    assert [name for name in segmentations() if name.startswith("b")] == ["b labels brain mask"]


def test_undoing_a_correction_whose_saving_was_cancelled_is_unsaved(logic, review):
    result = logic.result(review.open("a"))
    core = (scenes.exported(result.segmentation, result.scan).T == 2035).astype(np.uint8)
    scenes.erase(result.segmentation, "Core", result.scan)
    job = Reviewed.in_scene().start_save()
    job.stop()
    assert isinstance(job.error, Cancelled)
    slicer.util.updateSegmentBinaryLabelmapFromArray(core, result.segmentation, "Segment_2035", result.scan)
    assert review.unsaved  # the study's file still holds the correction
    review.save()
    assert not review.unsaved
