"""The quality check: good scans pass, and a wrong result is never silent."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib import Settings, read_scan, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.grid import Grid, bounding_box
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.quality.volumes import proportion_findings
from support.studies import read_rows
from support.training import shifted, with_changed_atlas

THREE = ["01", "02", "03"]


@pytest.fixture(scope="module")
def subject():
    return phantom_subject(0, spacing_mm=3.0)


def run(scan, library, values=(), **options):
    settings = Settings().with_values({"selection.mirror": False, **dict(values)})
    return segment(scan, library, settings=settings, **{"only": THREE, "threads": 1} | options)


def codes(result, severity):
    return {finding.code for finding in result.findings if finding.severity == severity}


def flagged(result):
    return {row.name for row in result.structures if row.flag != "ok"}


def turned(scan, signs):
    return Scan(scan.voxels, Grid(scan.grid.shape, np.diag([*signs, 1.0]) @ scan.grid.index2world))


def right_or_failed(result, truth):
    return result.status == "fail" or np.mean(list(dice_by_label(result.labels.voxels, truth).values())) > 0.8


@pytest.mark.parametrize(
    "options",
    [{}, {"only": ["01"]}, {"structures": ["Left Hippocampus"]}, {"values": {"registration.method": "affine"}}],
    ids=str,
)
def test_a_good_scan_is_ok_however_it_is_run(subject, phantom, options):
    result = run(subject.scan, phantom.library, **options)
    assert (result.status, result.findings, flagged(result)) == ("ok", (), set())


def test_noise_fails_with_exit_3_and_every_structure_flagged(subject, phantom, tmp_path):
    write_volume(subject.scan.with_voxels(np.random.default_rng(0).random(subject.scan.grid.shape)), tmp_path / "n.nii")
    arguments = [str(tmp_path / "n.nii"), "--atlases", str(phantom.library), "-o", str(tmp_path / "out")]
    assert main(["segment", *arguments, "--only", *THREE, "--threads", "1"]) == 3
    assert json.loads((tmp_path / "out/run.json").read_bytes())["quality"]["status"] == "fail"
    assert {row["flag"] for row in read_rows(tmp_path / "out/volumes.csv")} == {"fail"}


@pytest.mark.parametrize(
    ("signs", "words", "only"),
    [((-1, 1, -1), "upside down", THREE), ((1, 1, -1), "upside down", ["01"]), ((-1, -1, 1), "back to front", THREE)],
)
def test_a_wrong_orientation_fails_and_is_named(subject, phantom, signs, words, only):
    result = run(turned(subject.scan, signs), phantom.library, only=only)
    assert result.status == "fail"
    assert any(words in finding.message for finding in result.findings)


def test_a_contrast_that_was_not_bridged_fails(phantom):
    scan = phantom_subject(0, spacing_mm=3.0, contrast="t2").scan
    assert "contrast" in codes(run(scan, phantom.library, {"contrast.match": "never"}), "fail")


def test_a_skull_that_was_left_on_gives_right_labels_or_fails(phantom):
    head = phantom_subject(0, spacing_mm=3.0, skull=True)
    result = run(head.scan, phantom.library, {"preparation.skull_stripping": "never"})
    assert right_or_failed(result, head.labels.voxels)


@pytest.mark.parametrize("fault", ["eroded", "bitten"])
def test_a_stripping_that_removed_brain_fails(subject, phantom, fault):
    brain = subject.brain_mask.voxels != 0
    if fault == "eroded":
        kept = ndimage.binary_erosion(brain, iterations=5)
    else:
        offsets_mm = subject.scan.grid.to_world(np.indices(brain.shape).T.swapaxes(0, 2)) - subject.scan.grid.centre
        kept = np.linalg.norm(offsets_mm - (50, 20, 30), axis=-1) > 55
    assert run(subject.scan.with_voxels(subject.scan.voxels * kept), phantom.library).status == "fail"


@pytest.mark.parametrize(
    ("factors", "fails"),
    [
        (np.full(100, 0.4), False),
        (np.r_[np.full(3, 0.1), np.ones(97)], False),
        (np.r_[np.full(10, 4.0), np.ones(90)], False),
        (np.r_[np.full(10, 0.1), np.ones(90)], True),
        (np.r_[np.full(75, 0.45), np.ones(25)], True),
    ],
    ids=["a small subject", "a few atrophied", "a tenth enlarged", "a tenth lost", "all but the core eroded"],
)
def test_lost_anatomy_is_told_from_a_small_subject(factors, fails):
    volumes_mm3 = 1000 * np.exp(np.random.default_rng(0).normal(0, 0.1, (16, 100)))
    findings = proportion_findings(volumes_mm3[0] * factors, volumes_mm3[1:], np.ones(100, bool), {})
    assert [finding.severity for finding in findings] == ["fail"] * fails


def test_a_structure_of_one_atlas_that_lies_beyond_the_scan_is_not_called_cut_off(subject, phantom, tmp_path):
    def with_marker(voxels):
        voxels = voxels.copy()
        voxels[:3, :3, :3] = 999
        return voxels

    library = with_changed_atlas(phantom.library, tmp_path / "library", "02", with_marker)
    result = run(subject.scan, library)
    assert [row.voxels for row in result.structures if row.label == 999] == [0]
    assert "cut-off" not in codes(result, "warn")


def test_a_small_crop_fails(subject, phantom):
    box = bounding_box(subject.labels.voxels == PHANTOM_TABLE.find("Left Hippocampus").id, margin=4)
    assert run(subject.scan.cropped(box), phantom.library).status == "fail"


def test_a_slab_names_what_it_cuts_off(subject, phantom):
    box = bounding_box(subject.labels.voxels == PHANTOM_TABLE.find("Left Thalamus").id, margin=(99, 99, 6))
    result = run(subject.scan.cropped(box), phantom.library)
    (finding,) = (finding for finding in result.findings if finding.code == "cut-off")
    assert result.status == "warn"
    assert flagged(result) == {PHANTOM_TABLE.by_id(label).name for label in finding.labels}
    assert flagged(result) >= {"Left Cortex", "Brain Stem"}
    assert "Left Thalamus" not in flagged(result)


def test_volumes_far_outside_the_library_are_flagged_but_do_not_fail(subject, phantom):
    grid = Grid(subject.scan.grid.shape, np.diag([0.75, 0.75, 0.75, 1]) @ subject.scan.grid.index2world)
    result = run(replace(subject.scan, grid=grid), phantom.library)
    assert (result.status, codes(result, "warn")) == ("warn", {"small-volume"})
    assert "Left White Matter" in flagged(result)


@pytest.mark.parametrize(
    ("kind", "change", "words"),
    [
        ("labels", shifted, "atlas 02 disagrees"),
        (
            "images",
            lambda v: np.where(v > 0, np.random.default_rng(0).permuted(v, axis=2) + 1, 0),
            "atlas 02 registers",
        ),
    ],
)
def test_a_bad_atlas_is_named(subject, phantom, tmp_path, kind, change, words):
    library = with_changed_atlas(phantom.library, tmp_path / "library", "02", change, kind=kind)
    result = run(subject.scan, library, only=())
    assert result.status == "warn"
    assert [f.message[: len(words)] for f in result.findings if f.code == "odd-atlas"] == [words]


@pytest.mark.real
def test_a_real_hippocampus_passes_against_its_own_kind_and_fails_against_brains(data):
    crop = read_scan(min((data / "hippocampus/test/images").iterdir()))
    names = [f"hippocampus_00{number}" for number in (1, 3, 4)]
    assert run(crop, data / "hippocampus/atlases", only=names).status != "fail"
    assert run(turned(crop, (-1, 1, -1)), data / "hippocampus/atlases", only=names).status == "fail"
    assert run(crop, data / "miccai2012/atlases", only=["1000"]).status == "fail"
