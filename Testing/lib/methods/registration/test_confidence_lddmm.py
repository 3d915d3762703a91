import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib import AtlasLibrary, Settings, segment
from MultiAtlasSegLib.atlases.mirroring import mirrored
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.core.errors import Cancelled, InputError
from MultiAtlasSegLib.core.labels import LabelTable
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.label_tables import write_label_table
from MultiAtlasSegLib.io.scans import read_scan
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.methods.registration.lddmm import model
from MultiAtlasSegLib.methods.registration.lddmm.training_set import TrainingSet
from MultiAtlasSegLib.methods.registry import resolved
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.training import train_library

RECIPE = Settings.recipe("confidence-lddmm")
DEEP = (4, 10, 12, 17, 43, 49, 51, 53)
THALAMI = (10, 49)
OTHER_TOOL = 5000  # is added to each id


def run(phantom, library=None, values=None, **options):
    settings = RECIPE.with_values(values or {})
    return segment(phantom.scan, library or phantom.library, settings=settings, **{"threads": 1, **options})


def mean_dice(labels, phantom, ids):
    dice = dice_by_label(labels.voxels, read_label_map(phantom.truth).voxels)
    return np.mean([dice[label] for label in ids])


def edit_labels(path, change):
    labels = read_label_map(path)
    write_volume(labels.with_voxels(change(labels.voxels.astype(np.int32))), path)


def degraded(ids):
    """A tool with ids of its own, which loses the front third of each thalamus."""
    ids = ids.astype(np.int32)
    for label in THALAMI:
        places = np.argwhere(ids == label)
        ids[tuple(places[places[:, 1] > np.percentile(places[:, 1], 66)].T)] = 0
    return np.where(ids > 0, ids + OTHER_TOOL, 0)


@pytest.fixture(scope="module")
def result(phantom):
    return run(phantom, values={"lddmm.save_confidence_maps": True})


@pytest.fixture(scope="module")
def tool(phantom, tmp_path_factory):
    """The library with another tool's labels in initial/, and that tool's labels of the scan."""
    library = shutil.copytree(phantom.library, tmp_path_factory.mktemp("tool") / "library")
    for path in shutil.copytree(library / "labels", library / "initial").iterdir():
        edit_labels(path, degraded)
    table = LabelTable(replace(label, initial_ids=(label.id + OTHER_TOOL,)) for label in PHANTOM_TABLE)
    write_label_table(table, library / "labels.tsv")
    labels = shutil.copy(phantom.truth, library.parent / "tool.nii.gz")
    edit_labels(labels, degraded)
    return library, labels


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    return lambda kind: len(list((tmp_path / "cache/derived" / kind).glob("*.arrays")))


def saved_map(result, folder, name):
    result.write(folder)
    return read_scan(folder / "confidence_maps" / f"{name}.nii.gz")


def assert_doubts_the_front(confidence, phantom, label):
    truth = read_label_map(phantom.truth)
    points = truth.grid.to_world(np.argwhere(truth.voxels == label))
    values = ndimage.map_coordinates(confidence.voxels, confidence.grid.to_index(points).T, order=1)
    back, front = np.percentile(points[:, 1], [15, 75])
    assert values[points[:, 1] >= front].mean() < 0.3
    assert values[points[:, 1] <= back].mean() > 0.8


def test_one_atlas_labels_the_compact_structures_and_says_which(result, phantom):
    assert len(result.record["atlases"]) == 1
    assert set(np.unique(result.labels.voxels)) == {0, *DEEP}
    assert any("Left Thalamus" in note and "Right Hippocampus" in note for note in result.record["notes"])
    assert mean_dice(result.labels, phantom, DEEP) > 0.88
    assert result.status == "ok"
    assert result.record["details"]["lddmm"] == {
        "structures": list(DEEP),
        "initial_labels": "fast",
        "confidence_maps": True,
        "atlas_correction": True,
    }


def test_threads_and_an_empty_cache_change_no_label_and_only_the_chosen_atlas_is_corrected(
    result, phantom, empty_cache
):
    assert np.array_equal(run(phantom, threads=3).labels.voxels, result.labels.voxels)
    assert empty_cache("lddmm-corrected-labels") == 1


def test_another_tools_labels_guide_the_registration_and_its_habitual_error_is_learned(phantom, tool, tmp_path):
    library, labels = tool
    given = run(phantom, library, {"lddmm.save_confidence_maps": True}, initial_labels=labels, structures=THALAMI)
    assert given.record["details"]["lddmm"]["initial_labels"] == "given"
    tools_own = read_label_map(labels)
    tools_own = tools_own.with_voxels(np.maximum(tools_own.voxels.astype(int) - OTHER_TOOL, 0))
    assert mean_dice(given.labels, phantom, THALAMI) > 0.89 > mean_dice(tools_own, phantom, THALAMI)
    assert_doubts_the_front(saved_map(given, tmp_path, "10_Left-Thalamus"), phantom, 10)
    assert len(list((tmp_path / "confidence_maps").iterdir())) == 2


def test_maps_are_propagated_from_another_library_with_other_ids(phantom, tool, tmp_path):
    """The target's only atlas is labelled as the tool labels it, so its own maps would doubt nothing."""
    library = shutil.copytree(tool[0], tmp_path / "library", ignore=shutil.ignore_patterns("0[2-5]*"))
    edit_labels(library / "labels/01.nii.gz", lambda ids: np.where(degraded(ids) > 0, 3000 - ids, 0))
    table = LabelTable(replace(old, id=3000 - old.id, initial_ids=(old.id + OTHER_TOOL,)) for old in PHANTOM_TABLE)
    write_label_table(table, library / "labels.tsv")
    values = {"lddmm.save_confidence_maps": True, "lddmm.confidence_library": str(tool[0])}
    borrowed = run(phantom, library, values, initial_labels=tool[1], structures=["Left Thalamus"])
    assert_doubts_the_front(saved_map(borrowed, tmp_path / "out", "2990_Left-Thalamus"), phantom, 10)


def test_a_library_of_maps_lends_no_copy_of_an_excluded_atlas(phantom, tool, fastest):
    library = AtlasLibrary(phantom.library).subset(exclude=["02"])
    settings = RECIPE.with_values({"lddmm.confidence_library": str(tool[0]), "lddmm.initial_labels": "fast"})
    maps = model.Model(make_job(library, settings, fastest, [library.table.code(10)]), Progress()).maps
    assert maps.source.library.ids == ("01", "03", "04", "05")


def test_a_mirrored_atlas_has_the_reflection_of_the_contralateral_map(tool, fastest):
    library = AtlasLibrary(tool[0])
    left, right = (library.table.code(label) for label in THALAMI)
    settings = RECIPE.with_values({"selection.mirror": True, "lddmm.initial_labels": "given"})
    job = resolved(make_job(library, settings, fastest, [left]))
    trained, atlas = model.Model(job, Progress()), job.atlases.load("01")
    plain_maps = trained.equipped(atlas, Progress())[1]
    reflection, maps = trained.equipped(mirrored(atlas, library.table), Progress())
    assert reflection.mirrored
    assert np.array_equal(reflection.initial_labels.voxels == left, atlas.initial_labels.voxels == right)
    assert np.array_equal(maps[left].voxels, plain_maps[right].voxels)
    np.testing.assert_allclose(maps[left].grid.centre, plain_maps[right].grid.centre * (-1, 1, 1))


def test_several_atlases_some_mirrored_are_fused(phantom):
    values = {"selection.count": 4, "selection.mirror": True, "fusion.method": "joint"}
    fused = run(phantom, values=values, only=["01", "02", "03"], structures=[12])
    assert {atlas["mirrored"] for atlas in fused.record["atlases"]} == {False, True}
    assert set(np.unique(fused.labels.voxels)) == {0, 12}
    assert mean_dice(fused.labels, phantom, [12]) > 0.88


def test_correction_repairs_an_atlas_that_was_labelled_badly(phantom, result, tmp_path):
    library, chosen = shutil.copytree(phantom.library, tmp_path / "library"), []
    for path in (library / "labels").iterdir():
        if path.name.startswith(result.record["atlases"][0]["id"]):
            edit_labels(path, lambda ids: np.where(ndimage.binary_dilation(ids == 10, iterations=2), 10, ids))
    for corrects in (False, True):
        chosen.append(run(phantom, library, {"lddmm.atlas_correction": corrects, "lddmm.channel_weight": 0}))
    assert mean_dice(chosen[0].labels, phantom, [10]) < 0.7
    assert mean_dice(chosen[1].labels, phantom, [10]) > 0.85


def test_an_atlas_has_no_part_in_its_own_initial_segmentation_nor_once_excluded_in_any(phantom, tmp_path, fastest):
    edited = shutil.copytree(phantom.library, tmp_path / "library")
    edit_labels(edited / "labels/01.nii.gz", lambda ids: np.where(np.isin(ids, THALAMI), 12, ids))

    def initial(folder, atlas_id):
        library = AtlasLibrary(folder).subset(only=["01", "02", "03"])
        training = TrainingSet(library, (library.table.code(10),), False, make_job(library, RECIPE, fastest))
        return training.initial_labels(atlas_id, Progress()).voxels

    assert np.array_equal(initial(edited, "01"), initial(phantom.library, "01"))
    assert not np.array_equal(initial(edited, "02"), initial(phantom.library, "02"))

    with pytest.MonkeyPatch.context() as patch:
        loaded, load = set(), AtlasLibrary.load
        patch.setattr(AtlasLibrary, "load", lambda self, name, *rest: loaded.add(name) or load(self, name, *rest))
        patch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
        run(phantom, edited, exclude=["01", "05"], structures=[10])
    assert loaded == {"02", "03", "04"}


def test_cancelled_training_resumes_and_then_a_run_trains_nothing(phantom, fastest, empty_cache, monkeypatch):
    library = AtlasLibrary(phantom.library).subset(only=["01", "02", "03"])
    job, progress, registered = make_job(library, RECIPE, fastest, [library.table.code(10)]), Progress(), []
    register_boxes = model.register_boxes

    def counted(atlas, *arguments, **options):
        flows = register_boxes(atlas, *arguments, **options)
        registered.append(atlas.id)
        if len(registered) == 3:
            progress.cancel()
        return flows

    monkeypatch.setattr(model, "register_boxes", counted)
    with pytest.raises(Cancelled):
        train_library(job, progress)
    assert "initial segmentations, confidence maps, corrected atlases" in train_library(job, Progress())
    run(phantom, library, structures=[10])
    assert registered == ["01", "01", "02", "02", "03", "03"]
    assert (empty_cache("lddmm-initial"), empty_cache("lddmm-maps"), empty_cache("lddmm-passes")) == (3, 1, 3)


def test_a_lone_atlas_is_registered_on_intensities_with_a_warning(phantom):
    alone = run(phantom, only=["01"], structures=THALAMI, backend="numpy")
    assert alone.record["details"]["lddmm"]["initial_labels"] is None
    assert any("intensities alone" in warning for warning in alone.record["warnings"])
    affine = run(phantom, values={"registration.method": "affine"}, only=["01"], structures=THALAMI)
    assert mean_dice(alone.labels, phantom, THALAMI) > mean_dice(affine.labels, phantom, THALAMI) + 0.1


def test_training_across_contrasts_is_warned_about(phantom, tmp_path):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    write_volume(phantom_subject(2, spacing_mm=3.0, contrast="t2").scan, library / "images/02.nii.gz")
    for atlases, is_mixed in ((["01", "02"], True), (["01", "03"], False)):
        warnings = run(phantom, library, only=atlases, structures=[10]).record["warnings"]
        assert any("mixes contrasts" in warning for warning in warnings) == is_mixed


def test_a_structure_that_the_given_labels_lack_is_flagged(phantom, tool):
    labels = read_label_map(tool[1])
    lacking = labels.with_voxels(labels.voxels * (labels.voxels != 49 + OTHER_TOOL))
    flagged = run(phantom, tool[0], initial_labels=lacking, structures=THALAMI)
    assert [finding.labels for finding in flagged.findings if finding.code == "initial-labels-missing"] == [(49,)]


def test_initial_labels_on_one_side_only_are_refused(phantom, tool):
    with pytest.raises(InputError, match="One tool must segment the scan and every atlas"):
        run(phantom, initial_labels=phantom.truth)
    with pytest.raises(InputError, match="Add --initial-labels"):
        run(phantom, tool[0], {"lddmm.initial_labels": "given"})
    with pytest.raises(InputError, match="lacks initial/"):
        run(phantom, tool[0], {"lddmm.confidence_library": str(phantom.library)}, initial_labels=tool[1])
