import shutil

import numpy as np
import pytest

from Benchmarks.simulated_contrasts import simulated, thick_slices
from MultiAtlasSegLib import AtlasLibrary, Progress, Settings, read_scan, segment
from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.methods.registry import resolved
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.preprocessing.contrast.matching import match_contrast, plan_stripping
from MultiAtlasSegLib.preprocessing.working_grid import standard_subject


def scan_in(contrast, seed=0):
    if contrast == "flair":
        return simulated(scan_in("t1", seed), "flair")
    return phantom_subject(seed, spacing_mm=3, contrast=contrast).scan


def dice(result, reference):
    return np.mean(list(dice_by_label(result.labels.voxels, read_label_map(reference).voxels).values()))


def matched(scan, folder, backend, changes=None):
    library = AtlasLibrary(folder)
    job = make_job(library, Settings().with_values(changes or {}), backend)
    return resolved(match_contrast(standard_subject(Subject(scan), library, backend), job, Progress()))


@pytest.mark.parametrize("contrast", ["t2", "pd", "flair"])
def test_default_notices_another_contrast_labels_it_and_says_so(phantom, contrast):
    result = segment(scan_in(contrast), phantom.library, threads=1)
    assert dice(result, phantom.truth) > 0.88
    assert result.record["methods"]["fusion"] == "generative"
    assert result.record["methods"]["contrast"] == "synthesis"
    assert any("contrast" in note and "generative" in note for note in result.record["notes"])
    assert result.status == "ok"


@pytest.mark.parametrize("change", [lambda v: v, lambda v: v**0.5, lambda v: v**2 * np.linspace(0.6, 1.4, v.shape[2])])
def test_a_t1_of_another_scanner_is_not_another_contrast(phantom, fastest, change):
    scan = scan_in("t1")
    job = matched(scan.with_voxels(change(scan.voxels)), phantom.library, fastest)
    assert (job.settings.fusion.method, job.atlases.key, job.log.findings) == ("joint", [], [])
    assert "contrast" not in job.log.methods


def test_noise_in_the_shape_of_a_brain_fails_and_switches_nothing(phantom, fastest):
    scan = scan_in("t1")
    noise = np.random.default_rng(0).uniform(1, 100, scan.grid.shape) * (scan.voxels > 0)
    job = matched(scan.with_voxels(noise), phantom.library, fastest)
    assert [(finding.severity, finding.code) for finding in job.log.findings] == [("fail", "no-contrast-fits")]
    assert not job.log.details["contrast"]["differs"]


def test_the_settings_overrule_the_images(phantom, fastest):
    never = matched(scan_in("t2"), phantom.library, fastest, {"contrast.match": "never"})
    assert (never.settings.fusion.method, never.atlases.key) == ("joint", [])
    always = matched(scan_in("t1"), phantom.library, fastest, {"contrast.match": "always", "fusion.method": "staple"})
    assert (always.settings.fusion.method, len(always.atlases.key)) == ("staple", 1)


def test_in_a_mixed_library_only_the_atlases_of_another_contrast_change(phantom, fastest, tmp_path):
    library = shutil.copytree(phantom.library, tmp_path / "library")
    for seed in (2, 4):
        write_volume(scan_in("t2", seed), library / "images" / f"0{seed}.nii.gz")
    for contrast, changed, fusion in (("t1", ["02", "04"], "joint"), ("t2", ["01", "03", "05"], "generative")):
        job = matched(scan_in(contrast), library, fastest)
        assert [group["atlases"] for group in job.log.details["contrast"]["groups"] if group["curve"]] == [changed]
        assert job.settings.fusion.method == fusion
        for atlas in map(job.atlases.load, job.library.ids):
            fluid, white = (atlas.image.voxels[atlas.labels.voxels == job.library.table.code(i)].mean() for i in (4, 2))
            assert (fluid > white) == (contrast == "t2")


def test_heads_are_stripped_on_both_sides_only_where_their_brains_differ_in_contrast(fastest, tmp_path):
    atlas = phantom_subject(1, spacing_mm=4, skull=True)
    write_volume(atlas.scan, tmp_path / "images/a.nii.gz")
    write_volume(atlas.labels, tmp_path / "labels/a.nii.gz")
    job = make_job(AtlasLibrary(tmp_path), Settings(), fastest)
    for contrast, stripping in (("t1", "auto"), ("pd", "both")):
        subject = Subject(phantom_subject(0, spacing_mm=4, contrast=contrast, skull=True).scan)
        assert plan_stripping(subject, job, Progress()).settings.preparation.skull_stripping == stripping


def test_the_recipe_gives_the_same_structure_on_any_thread_count(phantom):
    options = {"settings": "generative", "structures": ["Left Thalamus"], "only": ["01", "02", "03"]}
    one, two = (segment(scan_in("t2"), phantom.library, threads=threads, **options) for threads in (1, 2))
    np.testing.assert_array_equal(one.confidence.voxels, two.confidence.voxels)
    assert dice_by_label(one.labels.voxels, read_label_map(phantom.truth).voxels)[10] > 0.78


def test_thick_slices_keep_their_place_and_their_mean():
    scan = scan_in("t1")
    thick = thick_slices(scan, 2)
    np.testing.assert_allclose(thick.grid.to_world([0, 0, 10]), scan.grid.to_world([0, 0, 20.5]))
    np.testing.assert_allclose(thick.voxels[:, :, 10], scan.voxels[:, :, 20:22].mean(axis=2))


@pytest.mark.real
@pytest.mark.parametrize(("scan", "differs"), [("images/1128", False), ("pd-like/1128", True)])
def test_an_old_brain_differs_only_in_another_contrast(data, fastest, scan, differs):
    library = AtlasLibrary(data / "miccai2012/atlases").subset(only=["1000", "1001"])
    subject = standard_subject(Subject(read_scan(data / f"miccai2012/test/{scan}.nii.gz")), library, fastest)
    job = match_contrast(subject, make_job(library, Settings(), fastest), Progress())
    assert job.log.details["contrast"]["differs"] == differs


@pytest.mark.real
def test_a_crop_without_an_outline_is_labelled_in_an_inverted_contrast(data):
    scan = read_scan(data / "hippocampus/test/images/hippocampus_175.nii.gz")
    library = AtlasLibrary(data / "hippocampus/atlases")
    bright = np.percentile(scan.voxels, 99.9)
    inverted = scan.with_voxels(1.2 * bright - np.minimum(scan.voxels, bright))
    result = segment(inverted, library, only=library.ids[:10], threads=1)
    assert result.record["methods"]["fusion"] == "generative"
    assert dice(result, data / "hippocampus/test/labels/hippocampus_175.nii.gz") > 0.78


@pytest.mark.real
def test_an_atlas_s_ventricles_are_held_back_from_the_white_matter_of_a_flair_scan(data):
    scan = simulated(read_scan(data / "miccai2012/test/images/1003.nii.gz"), "flair", seed=1003)
    labels = segment(scan, data / "miccai2012/atlases", only=["1002"], threads=1).labels.voxels
    truth = read_label_map(data / "miccai2012/test/labels/1003.nii.gz").voxels
    ratio = np.isin(labels, (51, 52)).sum() / np.isin(truth, (51, 52)).sum()
    assert ratio < 3  # with a supple field on the coarse levels, over 4
