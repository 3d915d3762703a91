import numpy as np
import pytest

import MultiAtlasSegLib
from Benchmarks.data import group_dice
from MultiAtlasSegLib import AtlasLibrary, Cancelled, InputError, Progress, Settings, read_scan, segment
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.imaging.warping import resample_field
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.pipeline import memory
from MultiAtlasSegLib.pipeline.labelling import label_subject, make_job


def mean_dice(labels, reference):
    return np.mean(list(dice_by_label(labels, reference).values()))


def changed(**values):
    return Settings().with_values({key.replace("__", "."): value for key, value in values.items()})


@pytest.fixture(scope="module")
def truth(phantom):
    return read_label_map(phantom.truth).voxels


@pytest.fixture(scope="module")
def result(phantom):
    return segment(phantom.scan, phantom.library, threads=1)


def test_every_public_name_can_be_imported():
    assert all(getattr(MultiAtlasSegLib, name) for name in MultiAtlasSegLib.__all__)


def test_the_phantom_is_labelled_and_measured(result, truth):
    assert mean_dice(result.labels.voxels, truth) > 0.92
    assert result.status == "ok"
    assert 0 < result.confidence.voxels.min() < 0.6 and result.confidence.voxels.max() == 1
    for row in result.structures:
        inside = result.labels.voxels == row.label
        assert (row.voxels, row.volume_mm3) == (inside.sum(), pytest.approx(27 * inside.sum()))
        assert row.confidence == pytest.approx(result.confidence.voxels[inside].mean(), abs=1e-4)


def test_threads_change_no_voxel(phantom, result):
    threaded = segment(phantom.scan, phantom.library, threads=3)
    assert np.array_equal(threaded.labels.voxels, result.labels.voxels)
    assert np.array_equal(threaded.confidence.voxels, result.confidence.voxels)


def test_the_numpy_kernels_give_nearly_the_same_labels(phantom, result, compiled):
    plain = segment(read_scan(phantom.scan), AtlasLibrary(phantom.library), backend="numpy", threads=1)
    assert (plain.record["backend"], result.record["backend"]) == ("numpy", "numba")
    assert mean_dice(plain.labels.voxels, result.labels.voxels) > 0.99


@pytest.mark.parametrize("method", ["majority", "weighted", "staple"])
def test_each_vote_labels_the_phantom(phantom, truth, method):
    voted = segment(phantom.scan, phantom.library, settings=changed(fusion__method=method, selection__method="all"))
    weights = [atlas["weight"] for atlas in sorted(voted.record["atlases"], key=lambda atlas: atlas["similarity"])]
    assert voted.record["methods"]["fusion"] == method
    assert len(weights) == 5 and sum(weights) == pytest.approx(1) and weights == sorted(weights)
    assert (weights[0] < weights[-1]) == (method == "weighted")
    assert mean_dice(voted.labels.voxels, truth) > 0.9


def test_deforming_beats_the_affine_alignment_alone(phantom, truth, result):
    affine = segment(phantom.scan, phantom.library, settings=changed(registration__method="affine"))
    assert 0.6 < mean_dice(affine.labels.voxels, truth) < mean_dice(result.labels.voxels, truth)


def test_ranking_puts_the_scan_s_own_atlas_first_and_the_run_warns(phantom):
    files = AtlasLibrary(phantom.library).atlas_files("03")
    own = segment(files.image, phantom.library, settings=changed(selection__count=1))
    assert [(atlas["id"], atlas["mirrored"]) for atlas in own.record["atlases"]] == [("03", False)]
    assert "library's atlas 03" in own.record["warnings"][0]
    assert mean_dice(own.labels.voxels, read_label_map(files.labels).voxels) > 0.99


def test_a_reflection_is_used_only_if_it_fits_about_as_well(phantom):
    own = AtlasLibrary(phantom.library).atlas_files("03").image
    settings = changed(selection__mirror=True)
    used = [
        len(segment(scan, phantom.library, only=["03"], settings=settings).record["atlases"])
        for scan in (phantom.scan, own)
    ]
    assert used == [2, 1]


def test_only_and_exclude_choose_the_atlases(phantom):
    few = segment(phantom.scan, phantom.library, settings="fast", only=["01", "02", "04"], exclude=["02"])
    assert sorted(atlas["id"] for atlas in few.record["atlases"]) == ["01", "04"]


def test_structures_limit_the_work_and_the_labels(phantom, truth, fastest):
    library = AtlasLibrary(phantom.library)
    label = library.table.find("left putamen").id
    job = make_job(library, Settings(), fastest, [library.table.code(label)])
    labelling = label_subject(Subject(read_scan(phantom.scan)), job, Progress())
    assert labelling.subject.scan.grid.size < 0.2 * labelling.whole.scan.grid.size
    one = segment(phantom.scan, library, structures=["left putamen"])
    assert np.unique(one.labels.voxels).tolist() == [0, label] == [0, *(row.label for row in one.structures)]
    assert dice_by_label(one.labels.voxels, truth)[label] > 0.9


def test_progress_rises_to_the_end_through_named_stages(phantom):
    events = []
    segment(phantom.scan, phantom.library, settings="fast", progress=Progress(events.append))
    fractions = [event.fraction for event in events]
    assert fractions == sorted(fractions) and fractions[-1] == pytest.approx(1)
    assert {"Registering the atlases", "Fusing labels"} <= {event.text for event in events}


def test_a_cancel_stops_the_run_in_its_stage(phantom):
    stages = []
    progress = Progress(lambda event: (stages.append(event.text), "Registering" in event.text and progress.cancel()))
    with pytest.raises(Cancelled):
        segment(phantom.scan, phantom.library, progress=progress)
    assert stages[-1] == "Registering the atlases"


def test_inputs_that_go_unused_are_named(phantom):
    run = segment(phantom.scan, phantom.library, only=["01"], second_channel=phantom.scan, initial_labels=phantom.truth)
    assert "second channel" in " ".join(run.record["warnings"]) and "initial labels" in " ".join(run.record["warnings"])


def test_short_memory_costs_threads_and_no_label(phantom, result, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 40e6)
    tight = segment(phantom.scan, phantom.library, threads=8)
    assert tight.record["threads"] < 8 and "Memory is short" in " ".join(tight.record["notes"])
    assert np.array_equal(tight.labels.voxels, result.labels.voxels)


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(phantom, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    with pytest.raises(InputError, match=r"needs about .* GB .*selection\.count"):
        segment(phantom.scan, phantom.library)


@pytest.mark.real
def test_a_real_brain_is_labelled_without_folds(data, fastest):
    folder = data / "miccai2012"
    library = AtlasLibrary(folder / "atlases")
    scan, truth = read_scan(folder / "test/images/1003.nii.gz"), read_label_map(folder / "test/labels/1003.nii.gz")
    labelling = label_subject(
        Subject(scan), make_job(library.subset(only=["1001"]), changed(selection__mirror=True), fastest), Progress()
    )
    for atlas in labelling.atlases:
        grid = labelling.subject.scan.grid
        field = resample_field(atlas.scan_to_atlas.displacement, grid, backend=fastest)
        assert field.jacobian_determinant()[labelling.subject.scan.voxels > 0].min() > 0
        labels = library.table.decode(on_grid(atlas.labels, scan.grid, fastest).voxels)
        assert atlas.mirrored or group_dice(labels, truth.voxels, "subcortical") > 0.806  # greedy's, for this pair
    assert [atlas.mirrored for atlas in labelling.atlases] == [False, True]


@pytest.mark.real
def test_hippocampus_crops_are_labelled_with_no_setting_changed(data):
    folder, scores = data / "hippocampus", []
    for path in sorted((folder / "test/images").iterdir())[:3]:
        labels = segment(path, folder / "atlases", threads=1).labels.voxels
        scores.append(mean_dice(labels, read_label_map(folder / "test/labels" / path.name).voxels))
    assert np.mean(scores) > 0.85
