"""Skull stripping, templates, bias correction, tissue classes and the common space, on coarse phantoms."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib import AtlasLibrary, InputError, Settings, read_scan, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject, write_phantom
from MultiAtlasSegLib.context import Subject
from MultiAtlasSegLib.core.grid import Grid, apply_matrix
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import CSF, GREY, WHITE
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.imaging.regridding import on_grid
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.methods.selection.graph import method as graph
from MultiAtlasSegLib.pipeline.labelling import make_job
from MultiAtlasSegLib.pipeline.training import train_library
from MultiAtlasSegLib.preprocessing import bias
from MultiAtlasSegLib.preprocessing.prepare import strip_and_refine
from MultiAtlasSegLib.preprocessing.skull_strip.library_outlines import LibraryOutlines
from MultiAtlasSegLib.preprocessing.skull_strip.sides import find_template
from MultiAtlasSegLib.preprocessing.template import sources

SPACING_MM = 4.0
ATLASES = (1, 2, 3)
QUICK = {"output.report": False, "selection.mirror": False}
POSE = np.eye(4)
POSE[:3] = np.column_stack([Rotation.from_euler("xyz", [14, -5, 8], degrees=True).as_matrix(), [30, -50, 20]])


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return write_phantom(tmp_path_factory.mktemp("brains"), atlas_count=len(ATLASES), spacing_mm=SPACING_MM).library


@pytest.fixture(scope="module")
def head_library(library, tmp_path_factory):
    folder = shutil.copytree(library, tmp_path_factory.mktemp("heads") / "library")
    for seed in ATLASES:
        atlas = phantom_subject(seed, spacing_mm=SPACING_MM, skull=True)
        write_volume(atlas.scan, folder / f"images/{seed:02d}.nii.gz")
        write_volume(atlas.labels, folder / f"labels/{seed:02d}.nii.gz")
    return folder


@pytest.fixture(scope="module")
def brain():
    return phantom_subject(0, spacing_mm=SPACING_MM)


@pytest.fixture(scope="module")
def head():
    return phantom_subject(0, spacing_mm=SPACING_MM, skull=True)


def run(scan, library, values=None, **inputs):
    return segment(scan, library, settings=Settings().with_values(QUICK | (values or {})), threads=1, **inputs)


def prepared(subject, library, backend, values=None):
    """Run the preparation alone. Return its subject and its job."""
    return strip_and_refine(
        subject, make_job(AtlasLibrary(library), Settings().with_values(values or {}), backend), Progress()
    )


def template_of(library, backend, name=""):
    job = make_job(library, Settings().with_values({"preparation.template": str(name)}), backend)
    return find_template(job, LibraryOutlines.trace(job, Progress()), Progress())


def mean_dice(found, truth):
    return np.mean(list(dice_by_label(found.voxels, truth.voxels).values()))


def true_tissues(subject):
    by_code = np.array([CSF, *(label.tissue for label in PHANTOM_TABLE)])
    return by_code[PHANTOM_TABLE.encode(subject.labels.voxels)] * subject.brain_mask.voxels


def true_volumes_mm3(subject):
    return np.bincount(true_tissues(subject).ravel())[1:] * subject.scan.grid.voxel_volume_mm3


def prior_volumes_mm3(template):
    return template.priors.sum(axis=(1, 2, 3)) * template.grid.voxel_volume_mm3


def shares_in_class(tissues, truth):
    return [np.mean(tissues[truth == tissue] == tissue) for tissue in (CSF, GREY, WHITE)]


def failures(findings):
    return [finding.code for finding in findings if finding.severity == "fail"]


@pytest.mark.parametrize("table", ["with tissues", "without"])
def test_the_templates_priors_hold_the_atlases_mean_tissue_volumes(library, tmp_path, fastest, table):
    if table == "without":
        library = shutil.copytree(library, tmp_path / "library")
        (library / "labels.tsv").unlink()
    template = template_of(AtlasLibrary(library), fastest)
    expected = np.mean([true_volumes_mm3(phantom_subject(seed, spacing_mm=SPACING_MM)) for seed in ATLASES], axis=0)
    assert prior_volumes_mm3(template) == pytest.approx(expected, rel=0.06)
    fluid, grey, white = (template.image.voxels[prior > 0.8].mean() for prior in template.priors)
    assert [fluid / white, grey / white] == pytest.approx([0.25, 0.65], abs=0.1)


def test_the_template_is_made_once_until_its_atlases_or_their_tissues_change(library, tmp_path, fastest, monkeypatch):
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    averaged = []
    monkeypatch.setattr(sources, "mean_template", lambda brains, **_: averaged.append(len(brains)) or brains[0])
    folder = shutil.copytree(library, tmp_path / "library")
    assert "the template" in train_library(make_job(AtlasLibrary(folder), Settings(), fastest), Progress())
    before = template_of(AtlasLibrary(library), fastest)
    assert averaged == [3]
    template_of(AtlasLibrary(folder).subset(exclude=["02"]), fastest)
    (folder / "labels.tsv").write_text(
        "index\tname\ttissue\n" + "".join(f"{x.id}\t{x.name}\t2\n" for x in PHANTOM_TABLE)
    )
    after = template_of(AtlasLibrary(folder), fastest)
    assert averaged == [3, 2, 3]
    assert after.priors[1].sum() == pytest.approx(before.priors[1:].sum(), rel=0.02)


def test_a_named_folder_gives_its_own_maps_as_priors(library, head, tmp_path, fastest):
    write_volume(head.scan, tmp_path / "t1.nii.gz")
    for name, tissue in (("gm", GREY), ("wm", WHITE)):
        write_volume(head.scan.with_voxels(255 * (true_tissues(head) == tissue)), tmp_path / f"{name}.nii.gz")
    template = template_of(AtlasLibrary(library), fastest, tmp_path)
    assert prior_volumes_mm3(template)[1:] == pytest.approx(true_volumes_mm3(head)[1:], rel=0.02)


def test_a_named_brain_of_another_contrast_strips_a_head(library, head, tmp_path, fastest):
    write_volume(phantom_subject(7, spacing_mm=SPACING_MM, contrast="t2").scan, tmp_path / "t2.nii.gz")
    log = prepared(Subject(head.scan), library, fastest, {"preparation.template": str(tmp_path / "t2.nii.gz")})[1].log
    assert log.details["template"]["source"] == "named"
    assert mean_dice(on_grid(log.images["brain_mask"], head.scan.grid, fastest), head.brain_mask) > 0.93


@pytest.mark.parametrize(
    ("name", "cause"), [("absent.nii", "does not exist"), ("head.nii", "not a stripped brain"), (".", "both maps")]
)
def test_an_unusable_template_is_refused(library, head, tmp_path, fastest, name, cause):
    for file in ("head.nii", "gm.nii"):
        write_volume(head.scan, tmp_path / file)
    with pytest.raises(InputError, match=cause):
        template_of(AtlasLibrary(library), fastest, tmp_path / name)


@pytest.fixture(scope="module")
def stripped_result(library, brain):
    return run(brain.scan, library)


def test_default_leaves_a_stripped_scan_alone(stripped_result):
    assert not stripped_result.images
    assert not {"skull_stripping", "atlas_stripping"} & set(stripped_result.record["methods"])


def test_default_leaves_a_crop_alone(library, brain, fastest):
    crop = Subject(brain.scan.cropped(np.s_[12:30, 16:34, 20:32]))
    subject, job = prepared(crop, library, fastest)
    assert np.array_equal(subject.scan.voxels, crop.scan.canonical().voxels) and subject.mask is None
    assert not (job.atlases.key or job.log.methods or job.log.images)


def test_default_strips_a_head_and_says_so(library, head, brain, stripped_result):
    result = run(head.scan, library)
    assert result.record["methods"]["skull_stripping"] == "tissue-classes"
    assert "Stripping the scan's skull." in result.record["notes"]
    assert not failures(result.findings)
    assert mean_dice(result.images["brain_mask"], head.brain_mask) > 0.94
    assert result.images["brain_mask"].voxels[head.labels.voxels > 0].mean() > 0.99
    assert mean_dice(result.labels, head.labels) > mean_dice(stripped_result.labels, brain.labels) - 0.02


def resized(volume, factor):
    return type(volume)(volume.voxels, Grid(volume.grid.shape, np.diag([*[factor] * 3, 1]) @ volume.grid.index2world))


@pytest.mark.parametrize("factor", [0.5, 0.72, 2])
def test_a_head_of_half_to_twice_the_atlases_length_is_stripped(library, head, fastest, factor):
    scan = resized(head.scan, factor)
    log = prepared(Subject(scan), library, fastest)[1].log
    assert not log.findings
    assert mean_dice(on_grid(log.images["brain_mask"], scan.grid, fastest), head.brain_mask) > 0.94


def test_a_small_brain_lies_in_the_common_space_as_a_usual_one_does(library, brain, fastest):
    logs = [
        prepared(Subject(resized(brain.scan, factor)), library, fastest, {"preparation.common_space": True})[1].log
        for factor in (1, 0.5)
    ]
    usual, small = (np.array(log.details["common_space"]["template_to_scan_ras"])[:3, :3] for log in logs)
    assert np.degrees(Rotation.from_matrix(usual.T @ small).magnitude()) < 1


def test_crops_of_stripped_brains_strip_no_head(head, tmp_path, fastest):
    atlas, back = phantom_subject(1, spacing_mm=SPACING_MM), np.s_[0:42, 0:22, 0:22]
    write_volume(atlas.scan.cropped(back), tmp_path / "images/a.nii")
    write_volume(atlas.labels.cropped(back), tmp_path / "labels/a.nii")
    subject, job = prepared(Subject(head.scan), tmp_path, fastest)
    assert LibraryOutlines.trace(job, Progress()).typical.is_stripped  # much of their edge is the brain's own
    assert np.array_equal(subject.scan.voxels, head.scan.voxels)
    assert not job.log.findings and "skull_stripping" not in job.log.methods


def test_default_strips_the_atlases_where_only_they_have_skulls(head_library, brain, stripped_result):
    result = run(brain.scan, head_library)
    assert result.record["methods"]["atlas_stripping"] == "labels"
    assert result.record["details"]["stripped_atlases"] == ["01", "02", "03"]
    assert not result.images
    assert mean_dice(result.labels, brain.labels) > mean_dice(stripped_result.labels, brain.labels) - 0.02


def test_an_atlas_with_few_labels_is_stripped_with_the_scan_as_the_template(brain, tmp_path, fastest):
    atlas = phantom_subject(1, spacing_mm=SPACING_MM, skull=True)
    write_volume(atlas.scan, tmp_path / "images/a.nii")
    write_volume(atlas.labels.with_voxels(atlas.labels.voxels == 10), tmp_path / "labels/a.nii")
    job = prepared(Subject(brain.scan), tmp_path, fastest)[1]
    image = job.atlases.load("a").image
    assert job.log.methods == {"atlas_stripping": "tissue-classes"}
    assert mean_dice(on_grid(LabelMap(image.voxels > 0, image.grid), atlas.scan.grid, fastest), atlas.brain_mask) > 0.93


def test_training_measures_the_graph_of_heads_as_a_run_strips_them(head_library, brain, fastest, monkeypatch):
    values = {"preparation.skull_stripping": "both", "selection.method": "graph", "registration.method": "affine"}
    pair = AtlasLibrary(head_library).subset(only=["01", "02"])
    train_library(make_job(pair, Settings().with_values(values), fastest), Progress())
    monkeypatch.setattr(graph._Graph, "_pair", lambda *_: pytest.fail("the pair was measured again"))
    assert sorted(run(brain.scan, pair, values).record["details"]["graph"]["costs_to_scan"]) == ["01", "02"]


def test_a_mask_replaces_stripping(library, head, brain, stripped_result):
    result = run(head.scan, library, mask=head.brain_mask)
    assert result.record["methods"]["skull_stripping"] == "mask"
    assert not {"skull_stripping", "template"} & set(result.record["details"])
    assert np.array_equal(result.images["brain_mask"].voxels, head.brain_mask.voxels)
    assert mean_dice(result.labels, head.labels) > mean_dice(stripped_result.labels, brain.labels) - 0.02


def without_anatomy(subject):
    """Return the scan with the voxels of its brain shuffled."""
    voxels, inside = subject.scan.voxels.copy(), subject.brain_mask.voxels > 0
    voxels[inside] = np.random.default_rng(0).permutation(voxels[inside])
    return subject.scan.with_voxels(voxels)


def test_stripping_a_head_that_holds_no_brain_fails_the_run(library, head):
    result = run(without_anatomy(head), library, {"registration.method": "affine", "contrast.match": "never"})
    assert result.status == "fail"
    assert "stripping-failed" in failures(result.findings)


def test_tissue_classes_of_what_is_no_brain_are_reported_as_failed(library, brain, fastest):
    job = prepared(Subject(without_anatomy(brain)), library, fastest, {"tissues.classify": True})[1]
    assert failures(job.log.findings) == ["tissues-failed"]


@pytest.mark.parametrize("channels", [1, 2])
def test_a_second_channel_joins_the_tissue_classes_only_where_it_covers_the_brain(library, brain, fastest, channels):
    second = phantom_subject(0, spacing_mm=SPACING_MM, contrast="t2").scan
    if channels == 1:
        second.voxels[:, :, 24:] = 0
    log = prepared(Subject(brain.scan, second), library, fastest, {"tissues.classify": True})[1].log
    assert log.details["tissues"]["channels"] == channels
    tissues = on_grid(log.images["tissues"], brain.scan.grid, fastest).voxels
    assert min(shares_in_class(tissues, true_tissues(brain))) > 0.75


@pytest.mark.parametrize("offset", [0, -600, 3000])
def test_the_corrected_scan_has_the_inputs_units_whatever_their_offset(library, head, fastest, monkeypatch, offset):
    def bias_on(grid):
        return np.exp(grid.to_world(np.moveaxis(np.indices(grid.shape), 0, -1))[..., 1] / 300)

    monkeypatch.setattr(bias, "n4_bias", lambda scan, *_, **__: scan.with_voxels(bias_on(scan.grid)))
    biased = head.scan.with_voxels(head.scan.voxels * bias_on(head.scan.grid) + offset)
    job = prepared(Subject(biased, mask=head.brain_mask), library, fastest, {"preparation.bias_correction": True})[1]
    corrected = on_grid(job.log.images["corrected"], biased.grid, fastest).voxels
    np.testing.assert_allclose(corrected, (head.scan.voxels + offset) * head.brain_mask.voxels, atol=1)


def test_saving_the_common_space_keeps_the_units_and_changes_no_label(library, brain, stripped_result, tmp_path):
    result = run(brain.scan, library, {"preparation.save_common_space": True})
    result.write(tmp_path)
    assert np.array_equal(result.labels.voxels, stripped_result.labels.voxels)
    saved = read_scan(tmp_path / "common_space/scan.nii.gz")
    assert saved.voxels.sum() == pytest.approx(brain.scan.voxels.sum(), rel=0.03)


def as_scanned(volume):
    """Return a volume tilted and moved in the world, and stored on permuted and flipped axes."""
    voxels = volume.voxels.transpose(0, 2, 1)[::-1]
    new2old = np.array([[-1, 0, 0, voxels.shape[0] - 1], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    return type(volume)(np.ascontiguousarray(voxels), Grid(voxels.shape, POSE @ volume.grid.index2world @ new2old))


@pytest.fixture(scope="module")
def autoseg(library, head, tmp_path_factory):
    """A biased, tilted head as `(truth, result, folder)`. The folder holds input.nii.gz and the outputs."""
    folder, ramp = tmp_path_factory.mktemp("autoseg"), np.linspace(-0.3, 0.3, head.scan.grid.shape[1])[:, None]
    truth = replace(head, **{name: as_scanned(getattr(head, name)) for name in ("scan", "labels", "brain_mask")})
    write_volume(as_scanned(Scan(head.scan.voxels * np.exp(ramp), head.scan.grid)), folder / "input.nii.gz")
    settings = Settings.recipe("autoseg").with_values(QUICK | {"preparation.save_common_space": True})
    result = segment(folder / "input.nii.gz", library, settings=settings, threads=1)
    result.write(folder)
    return truth, result, folder


def test_autoseg_labels_a_raw_head_through_every_stage(autoseg):
    truth, result, _ = autoseg
    stages = {"skull_stripping": "tissue-classes", "bias_correction": "n4", "tissues": "em", "common_space": "rigid"}
    assert (stages | {"selection": "graph", "fusion": "weighted"}).items() <= result.record["methods"].items()
    assert not failures(result.findings)
    assert mean_dice(result.labels, truth.labels) > 0.8
    assert mean_dice(result.images["brain_mask"], truth.brain_mask) > 0.94
    labelled = true_tissues(truth) * (truth.labels.voxels > 0)  # the fluid outside the brain is partly stripped
    assert min(shares_in_class(result.images["tissues"].voxels, labelled)) > 0.7


def test_autoseg_evens_out_the_white_matter(autoseg):
    truth, result, _ = autoseg
    white = np.isin(truth.labels.voxels, (2, 41))
    before, after, unbiased = (scan.voxels[white] for scan in (result.scan, result.images["corrected"], truth.scan))
    assert after.std() < 1.05 * unbiased.std() < 0.8 * before.std()
    assert after.mean() == pytest.approx(unbiased.mean(), rel=0.05)


@pytest.mark.parametrize("name", ["labels", "confidence", "brain_mask", "corrected", "tissues"])
def test_every_image_comes_back_on_the_inputs_grid(autoseg, name):
    given, written = (sitk.ReadImage(autoseg[2] / f"{stem}.nii.gz") for stem in ("input", name))
    assert written.GetSize() == given.GetSize()
    for place in (sitk.Image.GetOrigin, sitk.Image.GetSpacing, sitk.Image.GetDirection):
        assert place(written) == pytest.approx(place(given), abs=1e-4)


def test_tissue_volumes_count_the_written_classes_in_the_brain_and_in_each_label(autoseg):
    folder = autoseg[2]
    labels, tissues = (sitk.GetArrayFromImage(sitk.ReadImage(folder / f"{n}.nii.gz")) for n in ("labels", "tissues"))
    with (folder / "tissue_volumes.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["Whole brain", *(label.name for label in PHANTOM_TABLE)]
    for row in rows:
        classes = tissues[labels == int(row["label"])] if row["label"] else tissues
        expected = [np.count_nonzero(classes == tissue) * SPACING_MM**3 for tissue in (CSF, GREY, WHITE)]
        assert [float(row[f"{name}_mm3"]) for name in ("csf", "grey", "white")] == pytest.approx(expected, rel=1e-5)


def test_itk_reproduces_the_common_space_scan_with_the_saved_transform(autoseg):
    folder = autoseg[2]
    saved, transform = (
        sitk.ReadImage(folder / "common_space/scan.nii.gz"),
        sitk.ReadTransform(folder / "common_space/transform.tfm"),
    )
    again, template = (
        sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(folder / name), saved, way))
        for name, way in (("corrected.nii.gz", transform), ("common_space/template.nii.gz", sitk.Transform()))
    )
    voxels = sitk.GetArrayFromImage(saved)
    np.testing.assert_allclose(voxels[voxels > 0], again[voxels > 0], atol=0.01 * voxels.max())
    assert np.corrcoef(voxels.ravel(), template.ravel())[0, 1] > 0.9


def test_the_common_space_undoes_the_heads_pose(autoseg, library, brain, fastest):
    upright = prepared(Subject(brain.scan), library, fastest, {"preparation.common_space": True})[1].log.details
    first, second = (
        np.array(d["common_space"]["template_to_scan_ras"]) for d in (upright, autoseg[1].record["details"])
    )
    points = brain.scan.grid.to_world(np.argwhere(brain.brain_mask.voxels))
    assert np.linalg.norm(apply_matrix(POSE @ first, points) - apply_matrix(second, points), axis=1).mean() < 2  # mm


def test_a_brain_far_larger_than_the_template_makes_the_common_space_doubtful(library, brain, fastest):
    grid = Grid(brain.scan.grid.shape, np.diag([1.4, 1.4, 1.4, 1]) @ brain.scan.grid.index2world)
    subject = Subject(Scan(brain.scan.voxels, grid), mask=LabelMap(brain.brain_mask.voxels, grid))
    job = prepared(subject, library, fastest, {"preparation.save_common_space": True})[1]
    assert [finding.code for finding in job.log.findings] == ["common-space-doubtful"]
