"""Faults of the scan itself, over which the atlases agree: each is flagged where it lies, under its true cause."""

import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib import Settings, segment
from MultiAtlasSegLib.atlases.phantom import PHANTOM_TABLE, phantom_subject
from MultiAtlasSegLib.core.grid import Grid
from MultiAtlasSegLib.core.images import Scan
from MultiAtlasSegLib.evaluation.overlap import dice_by_label

THALAMUS = PHANTOM_TABLE.find("Left Thalamus").id
IDS = ["01", "02", "03", "04"]


@pytest.fixture(scope="module")
def subject():
    return phantom_subject(0, spacing_mm=3.0)


def run(scan, phantom, count=4, **options):
    settings = Settings.recipe("fast")
    return segment(scan, phantom.library, settings=settings, only=IDS[:count], threads=1, **options)


def filled(subject, brightness, label=THALAMUS):
    """Return the scan with one structure at a share of the brightest tissue's intensity."""
    voxels = subject.scan.voxels
    return subject.scan.with_voxels(np.where(subject.labels.voxels == label, brightness * voxels.max(), voxels))


def only(result, code):
    (finding,) = (finding for finding in result.findings if finding.code == code)
    return finding


def row(result, name):
    return next(each for each in result.structures if each.name == name)


@pytest.mark.parametrize(
    ("brightness", "word", "count"), [(0.1, "darker", 4), (1.2, "brighter", 4), (0.1, "darker", 2), (0.1, "darker", 1)]
)
def test_a_lesion_is_flagged_where_it_lies(subject, phantom, brightness, word, count):
    result = run(filled(subject, brightness), phantom, count)
    finding = only(result, word)
    assert finding.message.startswith(f"Left Thalamus is {word} than expected in")
    assert subject.labels.voxels[tuple(np.rint(subject.scan.grid.to_index(finding.place_mm)).astype(int))] == THALAMUS
    assert (row(result, "Left Thalamus").flag, row(result, "Left Thalamus").expected_dice) == ("warn", None)
    assert {row(result, name).flag for name in ("Right Putamen", "Right Hippocampus", "Right Cortex")} == {"ok"}


def test_the_report_and_the_record_go_to_the_lesion(subject, phantom, tmp_path):
    result = run(filled(subject, 0.1), phantom)
    result.write(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert ("Where to look" in page, "warn: darker" in page) == (True, True)
    assert len(result.record["quality"]["findings"][0]["place_mm"]) == 3


def test_a_lesion_is_found_in_another_contrast_and_health_is_not(phantom):
    subject = phantom_subject(0, spacing_mm=3.0, contrast="t2")
    assert run(subject.scan, phantom).findings == ()
    assert THALAMUS in only(run(filled(subject, 1.0), phantom), "brighter").labels


@pytest.mark.parametrize("option", ["lesion", "mask"])
def test_a_lesion_that_the_user_has_marked_raises_no_false_flag(subject, phantom, option):
    lesion = subject.labels.voxels == THALAMUS
    marked = lesion if option == "lesion" else (subject.brain_mask.voxels != 0) & ~lesion
    result = run(filled(subject, 0.1), phantom, **{option: subject.labels.with_voxels(marked)})
    assert [(f.code, f.labels) for f in result.findings] == [("masked", (THALAMUS,))] * (option == "mask")
    assert row(result, "Left Thalamus").expected_dice is None and row(result, "Right Thalamus").expected_dice > 0.7


def test_a_bias_field_and_another_curve_of_intensities_raise_no_flag(subject, phantom):
    ramp = np.linspace(0.75, 1.25, subject.scan.grid.shape[1])[:, None]
    assert run(subject.scan.with_voxels(subject.scan.voxels.clip(0) ** 1.3 * ramp), phantom).findings == ()


def test_clipped_intensities_are_named_with_their_share(subject, phantom):
    top = np.percentile(subject.scan.voxels[subject.labels.voxels != 0], 70)
    result = run(subject.scan.with_voxels(subject.scan.voxels.clip(max=top)), phantom)
    assert "clipped" in only(result, "clipped").message
    assert result.record["details"]["quality"]["clipped_share"] == pytest.approx(0.3, abs=0.04)
    assert {(each.flag, each.expected_dice) for each in result.structures} == {("warn", None)}


def test_noise_is_named(subject, phantom):
    voxels = subject.scan.voxels
    noise = np.random.default_rng(0).normal(0, 0.12 * voxels.max(), voxels.shape)
    assert not only(run(subject.scan.with_voxels(np.abs(voxels + noise) * (voxels != 0)), phantom), "noisy").labels


@pytest.mark.parametrize("where", ["all around", "on the left"])
def test_too_deep_a_stripping_is_named_with_the_cortex(subject, phantom, where):
    kept = ndimage.binary_erosion(subject.brain_mask.voxels != 0, iterations=3)
    if where == "on the left":
        x, _, z = np.indices(kept.shape)
        kept = x / kept.shape[0] - z / kept.shape[2] > -0.32
    finding = only(run(subject.scan.with_voxels(subject.scan.voxels * kept), phantom), "over-stripped")
    names = {PHANTOM_TABLE.by_id(label).name for label in finding.labels}
    assert ("stripping" in finding.message, "Left Cortex" in names, "Right Thalamus" in names) == (True, True, False)


def test_a_small_subject_does_not_get_an_atlas_blamed(subject, phantom):
    grid = Grid(subject.scan.grid.shape, np.diag([0.68, 0.68, 0.68, 1]) @ subject.scan.grid.index2world)
    (finding,) = run(Scan(subject.scan.voxels, grid), phantom).findings
    assert (finding.code, "The whole has 3" in finding.message) == ("small-volume", True)


def test_three_atlases_give_an_expected_dice_without_a_validation_and_two_say_why_not(subject, phantom):
    result = run(subject.scan, phantom, 3)
    dice = dice_by_label(result.labels.voxels, subject.labels.voxels)
    true, expected = np.array([(dice[each.label], each.expected_dice) for each in result.structures]).T
    assert np.abs(true - expected).mean() < 0.05
    assert np.corrcoef(true, expected)[0, 1] > 0.5
    result = run(subject.scan, phantom, 2)
    assert {each.expected_dice for each in result.structures} == {None}
    assert "needs 3 atlases" in result.record["details"]["quality"]["expected_dice_source"]
