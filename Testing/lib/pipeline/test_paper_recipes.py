"""The papers' registrations and selections inside whole runs."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.warping import warp_labels, warp_scan
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.kernels.backend import Backend
from MultiAtlasSegLib.methods.selection.graph import method as graph
from MultiAtlasSegLib.pipeline.labelling import make_job
from support.deformations import harmonic
from support.grids import world_points

GRAPH = {"registration.method": "symmetric", "selection.method": "graph", "fusion.method": "weighted"}
SAVED = {"output.transforms": True, "output.warped_atlases": True, "output.report": False, "fusion.method": "majority"}
RECIPES = {
    "graph": Settings().with_values(GRAPH),
    "best-template": Settings.recipe("best-template"),
    "local-affine-demons": Settings.recipe("local-affine-demons"),
}


def mean_dice(labels, reference):
    return np.mean(list(dice_by_label(labels, reference).values()))


@pytest.fixture
def pairs_measured(tmp_path, monkeypatch):
    """The pairs of atlases that are registered to each other, starting from an empty cache."""
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    pairs, measure = [], graph._Graph._pair

    def counted(self, *pair):
        pairs.append(sorted(pair))
        return measure(self, *pair)

    monkeypatch.setattr(graph._Graph, "_pair", counted)
    return pairs


@pytest.mark.parametrize("name", RECIPES)
def test_the_phantom_is_labelled_well_and_alike_on_any_thread_count(phantom, name):
    one, three = (
        segment(phantom.scan, phantom.library, settings=RECIPES[name], only=["01", "02", "03"], threads=threads)
        for threads in (1, 3)
    )
    assert mean_dice(one.labels.voxels, read_label_map(phantom.truth).voxels) > 0.89
    assert np.array_equal(one.labels.voxels, three.labels.voxels)


@pytest.mark.parametrize("name", RECIPES)
def test_one_structure_from_one_atlas_without_numba(phantom, name):
    result = segment(
        phantom.scan, phantom.library, settings=RECIPES[name], only=["02"], structures=[10], backend="numpy"
    )
    assert np.unique(result.labels.voxels).tolist() == [0, 10]
    assert dice_by_label(result.labels.voxels, read_label_map(phantom.truth).voxels)[10] > 0.85


def test_local_affine_demons_withstands_a_bias_field_in_a_small_box(phantom):
    scan = read_scan(phantom.scan)
    across = world_points(scan.grid)[..., 0] - scan.grid.centre[0]
    biased = scan.with_voxels(scan.voxels * np.exp(across / 175))
    result = segment(
        biased, phantom.library, settings="local-affine-demons", only=["01"], structures=[10, 12, 17], threads=1
    )
    dice = dice_by_label(result.labels.voxels, read_label_map(phantom.truth).voxels)
    assert np.mean([dice[label] for label in (10, 12, 17)]) > 0.87


def test_autoseg_records_its_clusters_and_weights_the_exemplars_by_their_cost(phantom, tmp_path):
    result = segment(phantom.scan, phantom.library, settings="autoseg", threads=1)
    result.write(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text(encoding="utf-8"))
    clusters, costs = record["details"]["graph"]["clusters"], record["details"]["graph"]["costs_to_scan"]
    assert sorted(member for cluster in clusters for member in cluster["members"]) == ["01", "02", "03", "04", "05"]
    assert [atlas["id"] for atlas in record["atlases"]] == [cluster["exemplar"] for cluster in clusters]
    weights = np.array([1 - costs[cluster["exemplar"]] for cluster in clusters])
    assert [atlas["weight"] for atlas in record["atlases"]] == pytest.approx(weights / weights.sum(), abs=0.01)
    assert mean_dice(result.labels.voxels, read_label_map(phantom.truth).voxels) > 0.89


def test_a_pair_is_measured_once_for_all_subsets_and_structures_until_an_atlas_changes(
    phantom, tmp_path, pairs_measured
):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    settings = RECIPES["graph"].with_values({"registration.method": "affine"})
    job = make_job(AtlasLibrary(library).subset(only=["01", "02", "03"]), settings, Backend.choose(threads=1))
    assert graph.GraphSelection().train(job, Progress()) == "the atlas graph"
    segment(phantom.scan, library, settings=settings, only=["01", "03"], structures=[10], threads=1)
    assert sorted(pairs_measured) == [["01", "02"], ["01", "03"], ["02", "03"]]
    changed = read_scan(library / "images/03.nii.gz")
    write_volume(changed.with_voxels(changed.voxels**1.2), library / "images/03.nii.gz")
    segment(phantom.scan, library, settings=settings, only=["01", "02", "03"], structures=[10], threads=1)
    assert sorted(pairs_measured[3:]) == [["01", "03"], ["02", "03"]]


def test_the_atlas_that_is_the_scan_itself_costs_nothing(phantom):
    result = segment(phantom.library / "images/02.nii.gz", phantom.library, settings=RECIPES["graph"], threads=1)
    assert result.record["atlases"][0]["id"] == "02"
    assert result.record["details"]["graph"]["costs_to_scan"]["02"] == 0


def test_best_template_records_each_structures_atlas_and_its_nmi(phantom):
    scan = phantom.library / "images/04.nii.gz"
    result = segment(scan, phantom.library, settings="best-template", structures=[10, 17], threads=1)
    chosen = result.record["details"]["best_template"]
    assert [(row["label"], row["atlas"]) for row in chosen] == [(10, "04"), (17, "04")]
    assert all(0.7 < row["nmi"] <= 1 for row in chosen)


def test_a_second_channel_reaches_the_symmetric_registration(phantom, tmp_path):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    second = phantom_subject(0, spacing_mm=3.0, contrast="t2").scan
    write_volume(phantom_subject(1, spacing_mm=3.0, contrast="t2").scan, library / "images2/01.nii.gz")
    results = [
        segment(phantom.scan, library, settings=settings, only=["01"], second_channel=second, threads=1)
        for weight in (0.0, 1.0)
        for settings in [RECIPES["graph"].with_values({"symmetric.second_channel_weight": weight})]
    ]
    assert [result.record["details"]["symmetric"]["channels"] for result in results] == [1, 2]
    assert not np.array_equal(results[0].labels.voxels, results[1].labels.voxels)
    assert mean_dice(results[1].labels.voxels, read_label_map(phantom.truth).voxels) > 0.88


def resampled_by_itk(path, scan, transform, interpolator):
    moved = sitk.Resample(sitk.ReadImage(path), sitk.ReadImage(scan), sitk.ReadTransform(transform), interpolator)
    return sitk.GetArrayFromImage(moved).T


def test_itk_reproduces_the_warped_atlases_from_the_librarys_files_mirrored_or_not(phantom, tmp_path):
    settings = Settings().with_values({**SAVED, "registration.method": "symmetric", "selection.mirror": True})
    segment(phantom.scan, phantom.library, settings=settings, only=["01", "02"], threads=2).write(tmp_path)
    table, truth = PHANTOM_TABLE, read_label_map(phantom.truth).voxels
    for side in (".", "mirrored"):
        transform, warped = tmp_path / "transforms" / side / "01.h5", tmp_path / "warped_atlases" / side
        image = resampled_by_itk(phantom.library / "images/01.nii.gz", phantom.scan, transform, sitk.sitkLinear)
        assert np.abs(image - read_scan(warped / "images/01.nii.gz").voxels).max() < 0.01 * image.max()
        labels = resampled_by_itk(phantom.library / "labels/01.nii.gz", phantom.scan, transform, sitk.sitkLabelLinear)
        if side == "mirrored":
            labels = table.decode(table.mirror_codes()[table.encode(labels)])
        saved = read_label_map(warped / "labels/01.nii.gz").voxels
        assert mean_dice(labels, saved) > 0.999
        assert mean_dice(saved, truth) > 0.85

        forward, inverse = (sitk.ReadTransform(path) for path in (transform, transform.parent / "inverse/01.h5"))
        points = read_scan(phantom.scan).grid.to_world(np.argwhere(truth)[::500]) * [-1, -1, 1]
        returned = [inverse.TransformPoint(forward.TransformPoint(point)) for point in points.tolist()]
        assert np.linalg.norm(returned - points, axis=1).mean() < 0.5  # a sixth of a voxel


def test_the_saved_labels_of_one_atlas_are_the_result(phantom, tmp_path):
    settings = Settings.recipe("local-affine-demons").with_values(SAVED)
    result = segment(phantom.scan, phantom.library, settings=settings, only=["01"], threads=1)
    result.write(tmp_path)
    assert mean_dice(read_label_map(tmp_path / "warped_atlases/labels/01.nii.gz").voxels, result.labels.voxels) > 0.999
    assert [path.name for path in (tmp_path / "transforms").iterdir()] == ["01.h5"]


def first_atlases(source, count, folder):
    """A small copy of a library, since opening one reads all its labels."""
    for part in ("images", "labels"):
        (folder / part).mkdir()
        for path in sorted((source / part).iterdir())[:count]:
            shutil.copyfile(path, folder / part / path.name)
    return AtlasLibrary(folder)


@pytest.mark.real
@pytest.mark.parametrize("name", ["autoseg", "best-template", "local-affine-demons"])
def test_a_real_hippocampus_crop_is_labelled(data, name, tmp_path):
    library = first_atlases(data / "hippocampus/atlases", 5, tmp_path)
    scan = min((data / "hippocampus/test/images").iterdir())
    result = segment(scan, library, settings=name, threads=1)
    assert mean_dice(result.labels.voxels, read_label_map(data / "hippocampus/test/labels" / scan.name).voxels) > 0.7


@pytest.mark.real
def test_a_real_atlas_under_a_known_harmonic_deformation_is_recovered(data, fastest, tmp_path):
    library = first_atlases(data / "miccai2012/atlases", 1, tmp_path)
    atlas = library.load(library.ids[0])
    grid, control = atlas.image.grid, atlas.image.grid.coarsened(2)
    vectors = harmonic(world_points(control), 4.0, 90.0) - world_points(control)
    deformation = Transform(displacement=DisplacementField(np.moveaxis(vectors, -1, 0), control))
    scan = warp_scan(atlas.image, grid, deformation, backend=fastest)
    truth = library.table.decode(warp_labels(atlas.labels, grid, deformation, backend=fastest).voxels)
    structures = [36, 37, 47, 48, 55, 56, 57, 58]
    result = segment(scan, library, settings="local-affine-demons", structures=structures, threads=1)
    dice = dice_by_label(result.labels.voxels, truth)
    assert min(dice[label] for label in structures) >= 0.97
